// Just enough CUDA to compile the kernel files for the host. server.cpp launches them.
#include <math.h>
#include <string.h>

#include <type_traits>
#include <utility>

struct Index { unsigned x; };
extern thread_local Index threadIdx, blockIdx;
extern thread_local void *shared_memory;
extern Index gridDim;
void __syncthreads();

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define SHARED_MEMORY(name) double *name = (double *)shared_memory

template <class To, class From> To same_bits(From from) {
    To to;
    memcpy(&to, &from, sizeof to);
    return to;
}
inline unsigned __float_as_uint(float x) { return same_bits<unsigned>(x); }
inline double __longlong_as_double(long long x) { return same_bits<double>(x); }
inline long long __double_as_longlong(double x) { return same_bits<long long>(x); }
inline unsigned __double2uint_rz(double x) { return (unsigned)fmin(fmax(x, 0.0), 4294967295.0); }
inline int __mulhi(int a, int b) { return (int)((long long)a * b >> 32); }
inline unsigned __funnelshift_r(unsigned low, unsigned high, unsigned shift) {
    return (unsigned)(((unsigned long long)high << 32 | low) >> (shift & 31));
}

// Relaxed, as on the device: an atomic add orders nothing else.
template <class T> T atomicAdd(T *address, T value) {
    T seen, sum;
    __atomic_load(address, &seen, __ATOMIC_RELAXED);
    do sum = seen + value;
    while (!__atomic_compare_exchange(address, &seen, &sum, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
    return seen;
}

inline unsigned atomicCAS(unsigned *address, unsigned expected, unsigned value) {
    __atomic_compare_exchange_n(address, &expected, value, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED);
    return expected;
}

struct Argument { char type[64]; size_t bytes; void *data; };
struct Launch { unsigned blocks, threads; size_t shared, count; Argument arguments[32]; };

void dispatch(const char *name, const Launch &launch);
void check(const Argument &argument, char kind, size_t size, bool pointer);
void spawn(const Launch &launch, size_t count, unsigned block, void (*body)(const Launch &));

template <class Parameter> Parameter take(const Argument &argument) {
    using T = std::remove_const_t<std::remove_pointer_t<Parameter>>;
    const char kind = std::is_floating_point_v<T> ? 'f' : std::is_signed_v<T> ? 'i' : 'u';
    check(argument, kind, sizeof(T), std::is_pointer_v<Parameter>);
    if constexpr (std::is_pointer_v<Parameter>) return (Parameter)argument.data;
    else return *(T *)argument.data;
}

template <class... P, size_t... I>
void call(void (*kernel)(P...), const Launch &launch, std::index_sequence<I...>) {
    kernel(take<P>(launch.arguments[I])...);
}

template <auto kernel, class... P> void run(void (*)(P...), const Launch &launch, unsigned block) {
    auto body = [](const Launch &own) { call(kernel, own, std::index_sequence_for<P...>{}); };
    spawn(launch, sizeof...(P), block, body);
}
