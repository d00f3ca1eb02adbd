/* The textbook perfect sampler, as the baseline: an alias table, xoshiro256++, stored events, a switch,
   and doubling from 1 (Vincent 2005, algorithm 3, with the batch envelope of Busic et al. 2010). */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { ARRIVAL, BATCH, EXIT, ROUTE };

typedef struct {
    int32_t kind, from, to, batch;
    uint32_t keep, alias;
} Event;

static inline uint64_t rotate(uint64_t x, int k) { return x << k | x >> (64 - k); }

static inline uint64_t xoshiro(uint64_t* s) {
    const uint64_t result = rotate(s[0] + s[3], 23) + s[0], t = s[1] << 17;
    s[2] ^= s[0], s[3] ^= s[1], s[1] ^= s[2], s[0] ^= s[3], s[2] ^= t, s[3] = rotate(s[3], 45);
    return result;
}

static inline void apply(const Event* e, const int32_t* restrict capacity, int32_t* restrict low, int32_t* restrict high) {
    const int from = e->from, to = e->to;
    switch (e->kind) {
    case ARRIVAL:
        low[to] += low[to] < capacity[to];
        high[to] += high[to] < capacity[to];
        break;
    case BATCH: {
        const int last = capacity[to] - e->batch; /* the fullest state with room */
        if (high[to] <= last) {
            low[to] += e->batch;
            high[to] += e->batch;
        } else if (low[to] <= last) {
            low[to] = low[to] + e->batch < last + 1 ? low[to] + e->batch : last + 1;
            high[to] = capacity[to];
        }
        break;
    }
    case EXIT:
        low[from] -= low[from] > 0;
        high[from] -= high[from] > 0;
        break;
    case ROUTE: {
        const int low_moves = low[from] > 0, high_moves = high[from] > 0;
        low[from] -= low_moves;
        high[from] -= high_moves;
        low[to] += low_moves & (low[to] < capacity[to]);
        high[to] += high_moves & (high[to] < capacity[to]);
        break;
    }
    }
}

/* Writes n samples, and returns the number of events applied. */
int64_t sample(const Event* events, int64_t event_count, const int32_t* capacity, int64_t queues,
               const uint64_t* seed, int64_t n, int32_t* samples) {
    uint64_t state[4] = {seed[0], seed[1], seed[2], seed[3]};
    int64_t room = 1024, applied = 0;
    uint16_t* stored = malloc(room * sizeof *stored);
    int32_t low[queues], high[queues];
    for (int64_t i = 0; i < n; ++i) {
        for (int64_t drawn = 0, horizon = 1;; horizon *= 2) {
            if (horizon > room) stored = realloc(stored, (room = horizon) * sizeof *stored);
            for (; drawn < horizon; ++drawn) {
                const uint64_t bits = xoshiro(state);
                const uint32_t own = (bits >> 32) * event_count >> 32, alias = events[own].alias;
                stored[drawn] = alias ^ ((own ^ alias) & -(uint32_t)((uint32_t)bits < events[own].keep));
            }
            memset(low, 0, sizeof low);
            memcpy(high, capacity, sizeof high);
            for (int64_t t = horizon - 1; t >= 0; --t) apply(&events[stored[t]], capacity, low, high);
            applied += horizon;
            if (!memcmp(low, high, sizeof low)) break;
        }
        memcpy(samples + i * queues, low, sizeof low);
    }
    free(stored);
    return applied;
}
