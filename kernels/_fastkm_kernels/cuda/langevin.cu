// Paths of a Langevin equation in K variables: one thread to a path. The launcher puts the user's
// `drift` and `diffusion` before this file. Each operation is that of cpu/euler_text.py, in the same
// order, so that plain arithmetic gives the host's bits.
//
// A thread that wrote its own rows would touch a cache line of its own with every store. So a block
// gathers TILE_ROWS rows of each path in shared memory, and then writes them path by path.

#define IS_MATRIX (K > 1 && DIFFUSION_SIZE == K * K)
#define TILE (TILE_ROWS * K)

INLINE double entry(const double *d, int i, int j) {
    return d[IS_MATRIX ? i * K + j : DIFFUSION_SIZE > 1 ? i : 0];
}

// The Cholesky factor g, which may have zero pivots. It returns whether there is none.
INLINE bool factor(const double *d, double (&g)[K][K]) {
    bool bad = false;
#pragma unroll
    for (int i = 0; i < K; i++) {
#pragma unroll
        for (int j = IS_MATRIX ? 0 : i; j <= i; j++) {
            double rest = entry(d, i, j);
#pragma unroll
            for (int m = IS_MATRIX ? 0 : j; m < j; m++) rest -= g[i][m] * g[j][m];
            if (i == j) {
                bad |= rest < -NEGATIVE_PIVOT * fabs(entry(d, i, i));
                g[i][i] = sqrt(rest < ZERO_PIVOT * fabs(entry(d, i, i)) ? 0.0 : rest);
                continue;
            }
            const double scale = fabs(entry(d, i, i) * entry(d, j, j));
            const double asymmetry = entry(d, i, j) - entry(d, j, i);
            bad |= asymmetry * asymmetry > SQUARED_ASYMMETRY * scale;
            bad |= g[j][j] == 0 && rest * rest > SQUARED_BESIDE_ZERO_PIVOT * scale;
            g[i][j] = g[j][j] > 0 ? rest / g[j][j] : 0.0;
        }
    }
    return bad && !CLIP;
}

// Brings each variable back between its limits. WALLS has the lower limit of each, the length, which
// is 0 if it has no limits, and whether it wraps.
INLINE void within_walls(double (&x)[K]) {
    const double walls[K][3] = {WALLS};
#pragma unroll
    for (int k = 0; k < K; k++) {
        const double lo = walls[k][0], length = walls[k][1], above = x[k] - lo;
        if (length == 0 || (0 <= above && above < length)) continue;
        if (walls[k][2] != 0) x[k] = lo + modulo(above, length);
        else x[k] = lo + length - fabs(modulo(above, 2 * length) - length);
    }
}

// One step. A path that goes wrong becomes NaN, and stays so.
INLINE void step(double (&x)[K], const double (&z)[K], double t, double dt, double root,
                 const double *p) {
    double h[K], d[DIFFUSION_SIZE], g[K][K], end[K], h_end[K];
    drift(x, t, p, h);
    diffusion(x, t, p, d);
    const bool bad = factor(d, g);
#pragma unroll
    for (int i = 0; i < K; i++) {
        x[i] += h[i] * dt;
#pragma unroll
        for (int j = IS_MATRIX ? 0 : i; j <= i; j++) x[i] += g[i][j] * root * z[j];
        end[i] = x[i];
    }
    if (HEUN) {
        within_walls(end);
        drift(end, t + dt, p, h_end);
#pragma unroll
        for (int k = 0; k < K; k++) x[k] += (h_end[k] - h[k]) * (0.5 * dt);
    }
    within_walls(x);
    if (bad) x[0] = __longlong_as_double(0x7FF8000000000000LL);
}

// Moves the `points` from row `first` on by some rows. `keys` has the origin and the increment of each
// path's draws. Unless `stride` is 0, a path's rows go to `out`, from its number times `stride` on.
KERNEL move_paths(const u64 *__restrict__ keys, const double *__restrict__ body,
                  const double *__restrict__ tail, const double *__restrict__ p, double *points,
                  i64 paths, i64 first, i64 rows, i64 substeps, double dt, double root, double *out,
                  i64 stride) {
    SHARED_MEMORY(memory);
    const i64 first_path = (i64)blockIdx.x * BLOCK, path = first_path + threadIdx.x;
    const i64 source = path < paths ? path : first_path;  // spare threads must reach the barriers
    const u64 gamma = keys[2 * source + 1];
    u64 counter = keys[2 * source] + (u64)first * substeps * K * gamma;
    double x[K], z[K], steps = (double)first * substeps;
#pragma unroll
    for (int k = 0; k < K; k++) x[k] = path < paths ? points[path * K + k] : 0;

    for (i64 begin = 0; begin < rows; begin += TILE_ROWS) {
        const int count = rows - begin < TILE_ROWS ? (int)(rows - begin) : TILE_ROWS;
#pragma unroll 1
        for (int row = 0; row < count && path < paths; row++) {
#pragma unroll 1
            for (i64 sub = 0; sub < substeps; sub++, steps++) {
#pragma unroll
                for (int k = 0; k < K; k++) z[k] = normal_of(mix(counter += gamma), body, tail);
                step(x, z, steps * dt, dt, root, p);
            }
#pragma unroll
            for (int k = 0; k < K; k++) memory[threadIdx.x * (TILE | 1) + row * K + k] = x[k];
        }
        if (!stride) continue;
        __syncthreads();  // gathered
        for (int i = threadIdx.x; i < BLOCK * TILE; i += BLOCK)
            if (first_path + i / TILE < paths && i % TILE < count * K)
                out[(first_path + i / TILE) * stride + begin * K + i % TILE] =
                    memory[i / TILE * (TILE | 1) + i % TILE];
        __syncthreads();  // written
    }
#pragma unroll
    for (int k = 0; k < K; k++)
        if (path < paths) points[path * K + k] = x[k];
}
