/* A chain by Walker's alias method, as an expert would write it in C: one load for a step. */
#include <stdint.h>

#define LENGTH_BITS 13

/* A row is named by its first slot, above its length. */
typedef struct {
    uint32_t limit;
    uint32_t rows[2];
    uint32_t padding;
} Slot;

void walk(const Slot *slots, uint32_t row, int64_t steps, uint32_t *out) {
    uint64_t counter = 1;
    for (int64_t t = 0; t < steps; t++) {
        uint64_t z = counter += 0x9E3779B97F4A7C15u; /* SplitMix64 */
        z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9u;
        z = (z ^ (z >> 27)) * 0x94D049BB133111EBu;
        z ^= z >> 31;
        uint64_t length = row & ((1u << LENGTH_BITS) - 1);
        const Slot *slot = slots + (row >> LENGTH_BITS) + ((z >> 32) * length >> 32);
        out[t] = row = slot->rows[(uint32_t)z > slot->limit];
    }
}
