// Normal numbers, from the same draws and tables as on the host. See cpu/normals.py.

// As Python's % does, it gives the sign of the divisor.
INLINE double modulo(double x, double divisor) {
    const double rest = fmod(x, divisor);
    return rest != 0 && (rest < 0) != (divisor < 0) ? rest + divisor : rest;
}

// The logarithm of a number far below 1, nearly always correctly rounded, as the host's is. CUDA's
// own is often off in its last bit. With x = m 2^e and s = (m - 1) / (m + 1), it is
// e ln 2 + 2 (s + s^3 / 3 + ...), and the rounding errors of the first two terms are kept apart.
INLINE double rounded_log(double x) {
    const i64 bits = __double_as_longlong(x);
    const i64 e = (bits - 0x3FE6A09E667F3BCDLL) >> 52;  // so that m lies within a factor of √2 of 1
    const double m = __longlong_as_double(bits - e * (1LL << 52));
    const double below = m - 1, above = m + 1, s = below / above;
    const double s_error = (fma(-s, above, below) - s * (m - (above - 1))) / above;
    double series = 0;
#pragma unroll
    for (int k = 25; k > 1; k -= 2) series = (series + 2.0 / k) * (s * s);
    const double whole = e * 0x1.62e42fee00000p-1, sum = whole + 2 * s;
    const double rest = e * 0x1.a39ef35793c76p-33 + (2 * s_error + s * series);
    return sum + ((2 * s - (sum - whole)) + rest);
}

// `body` and `tail` hold a value and a slope for each cell.
INLINE double normal_of(u64 bits, const double *body, const double *tail) {
    const u64 tail_draws = (u64)TAIL_CELLS << (64 - CELL_BITS);
    if (bits + tail_draws >= 2 * tail_draws) {
        const double *cell = body + 2 * (bits >> (64 - CELL_BITS));
        return cell[0] + (double)(bits << CELL_BITS) * cell[1];
    }
    const bool is_upper = bits >> 63;
    const double probability = ((double)(i64)(is_upper ? ~bits : bits) + 0.5) * 0x1p-64;
    const double place = sqrt(-2 * rounded_log(probability)) * TAIL_NODES;
    const int node = (int)place;
    const double value = tail[2 * node] + (place - node) * tail[2 * node + 1];
    return is_upper ? -value : value;
}
