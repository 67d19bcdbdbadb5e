// Serves launches read from standard input, with one OS thread to a CUDA thread.
//
// Every array and every block's shared memory is an allocation of its exact size, so the sanitizers
// see each overrun and race.
#include <pthread.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <string>
#include <thread>
#include <vector>

#include "runtime.h"

struct Block { pthread_barrier_t barriers[2]; void *shared; };
thread_local Index threadIdx, blockIdx;
thread_local void *shared_memory;
static thread_local Block *this_block;
Index gridDim;

// Two barriers in turn. With one, ThreadSanitizer takes a thread that wakes late to come after all
// that the others did on their way to the next, and misses their races.
static thread_local unsigned waits;
void __syncthreads() { pthread_barrier_wait(&this_block->barriers[waits++ % 2]); }

[[noreturn]] static void refuse(const std::string &why) {
    fprintf(stderr, "refused: %s\n", why.c_str());
    _exit(3);
}

void check(const Argument &argument, char kind, size_t size, bool pointer) {
    const char wanted[] = {kind, char('0' + size), pointer ? '*' : '\0', '\0'};
    if (strcmp(argument.type, wanted)) refuse(std::string("got ") + argument.type + " for " + wanted);
}

void spawn(const Launch &launch, size_t count, unsigned block, void (*body)(const Launch &)) {
    if (launch.count != count) refuse("wrong number of arguments");
    if (launch.threads != block) refuse("wrong block size");
    gridDim.x = launch.blocks;
    std::vector<Block> blocks(launch.blocks);
    std::vector<std::thread> threads;
    for (unsigned b = launch.blocks; b-- > 0;) {
        for (auto &barrier : blocks[b].barriers) pthread_barrier_init(&barrier, nullptr, block);
        blocks[b].shared = memset(malloc(launch.shared), 0xAB, launch.shared);
        for (unsigned t = 0; t < block; t++)
            threads.emplace_back([&, b, t] {
                blockIdx.x = b, threadIdx.x = t, this_block = &blocks[b];
                shared_memory = blocks[b].shared;
                body(launch);
            });
    }
    for (auto &thread : threads) thread.join();
    for (auto &each : blocks) free(each.shared);
}

int main() {
    char name[64];
    Launch launch;
    while (scanf("%63s %u %u %zu %zu", name, &launch.blocks, &launch.threads, &launch.shared,
                 &launch.count) == 5) {
        if (launch.count > 32) refuse("too many arguments");
        Argument *const first = launch.arguments, *const stop = first + launch.count;
        for (Argument *own = first; own < stop; own++) {
            if (scanf("%63s %zu", own->type, &own->bytes) != 2 || getchar() != '\n') refuse("bad request");
            own->data = malloc(own->bytes);
            if (fread(own->data, 1, own->bytes, stdin) != own->bytes) refuse("short request");
        }
        alarm(120);  // a barrier that some thread never reaches
        dispatch(name, launch);
        alarm(0);
        for (Argument *own = first; own < stop; own++) {
            fwrite(own->data, 1, own->bytes, stdout);
            free(own->data);
        }
        fflush(stdout);
    }
}
