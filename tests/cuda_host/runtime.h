// Just enough CUDA to run the kernel files on the host, with one OS thread to a CUDA thread.
//
// The program serves launches read from standard input. Every array and every block's shared
// memory is an allocation of its exact size, so the sanitizers see each overrun and race.
#include <pthread.h>
#include <unistd.h>

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <string>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

struct Index { unsigned x; };
struct Block { pthread_barrier_t barriers[2]; void *shared; };
static thread_local Index threadIdx, blockIdx;
static thread_local Block *this_block;
static Index gridDim;

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define SHARED_MEMORY(name) double *name = (double *)this_block->shared

// Two barriers in turn. With one, ThreadSanitizer takes a thread that wakes late to come after all
// that the others did on their way to the next, and misses their races.
static thread_local unsigned waits;
inline void __syncthreads() { pthread_barrier_wait(&this_block->barriers[waits++ % 2]); }

template <class To, class From> To same_bits(From from) {
    To to;
    memcpy(&to, &from, sizeof to);
    return to;
}
inline unsigned __float_as_uint(float x) { return same_bits<unsigned>(x); }
inline double __longlong_as_double(long long x) { return same_bits<double>(x); }

// Relaxed, as on the device: an atomic add orders nothing else.
template <class T> void atomicAdd(T *address, T value) {
    T seen, sum;
    __atomic_load(address, &seen, __ATOMIC_RELAXED);
    do sum = seen + value;
    while (!__atomic_compare_exchange(address, &seen, &sum, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
}

struct Argument { std::string type; size_t bytes; void *data; };

[[noreturn]] inline void refuse(const std::string &why) {
    fprintf(stderr, "refused: %s\n", why.c_str());
    _exit(3);
}

template <class Parameter> Parameter take(const Argument &argument) {
    using T = std::remove_const_t<std::remove_pointer_t<Parameter>>;
    const char *kind = std::is_floating_point_v<T> ? "f" : std::is_signed_v<T> ? "i" : "u";
    auto wanted = kind + std::to_string(sizeof(T)) + (std::is_pointer_v<Parameter> ? "*" : "");
    if (argument.type != wanted) refuse("got " + argument.type + " for " + wanted);
    if constexpr (std::is_pointer_v<Parameter>) return (Parameter)argument.data;
    else return *(T *)argument.data;
}

struct Launch { unsigned blocks, threads; size_t shared; std::vector<Argument> arguments; };

template <class... P, size_t... I>
void run(void (*kernel)(P...), const Launch &launch, std::index_sequence<I...>) {
    if (launch.arguments.size() != sizeof...(P)) refuse("wrong number of arguments");
    if (launch.threads != BLOCK) refuse("wrong block size");
    (take<P>(launch.arguments[I]), ...);
    gridDim.x = launch.blocks;
    std::vector<Block> blocks(launch.blocks);
    std::vector<std::thread> threads;
    for (unsigned b = launch.blocks; b-- > 0;) {
        for (auto &barrier : blocks[b].barriers) pthread_barrier_init(&barrier, nullptr, BLOCK);
        blocks[b].shared = memset(malloc(launch.shared), 0xAB, launch.shared);
        for (unsigned t = 0; t < BLOCK; t++)
            threads.emplace_back([&, b, t] {
                blockIdx.x = b, threadIdx.x = t, this_block = &blocks[b];
                kernel(take<P>(launch.arguments[I])...);
            });
    }
    for (auto &thread : threads) thread.join();
    for (auto &block : blocks) free(block.shared);
}

template <class... P> void run(void (*kernel)(P...), const Launch &launch) {
    run(kernel, launch, std::index_sequence_for<P...>{});
}

void dispatch(const std::string &name, const Launch &launch);

int main() {
    char word[64];
    size_t count;
    for (Launch launch; scanf("%63s %u %u %zu %zu", word, &launch.blocks, &launch.threads,
                              &launch.shared, &count) == 5; launch.arguments.clear()) {
        const std::string name = word;
        for (size_t bytes; count-- > 0;) {
            if (scanf("%63s %zu", word, &bytes) != 2 || getchar() != '\n') refuse("bad request");
            launch.arguments.push_back({word, bytes, malloc(bytes)});
            if (fread(launch.arguments.back().data, 1, bytes, stdin) != bytes) refuse("short request");
        }
        alarm(120);  // a barrier that some thread never reaches
        dispatch(name, launch);
        alarm(0);
        for (auto &argument : launch.arguments) {
            fwrite(argument.data, 1, argument.bytes, stdout);
            free(argument.data);
        }
        fflush(stdout);
    }
}
