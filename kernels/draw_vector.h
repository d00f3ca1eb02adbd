// The events of a group of samples, a block of eight times at once.

constexpr int GROUP = VECTOR_BYTES;

template <bool SMALL> struct EventType { typedef u8 Type; };
template <> struct EventType<false> { typedef u16 Type; };
typedef EventType<(EVENTS < 255)>::Type Event;
constexpr Event NO_EVENT = (Event)~0u;

// Sample 8j + m of the group sits in lane j of vector m, so that packing the outputs restores the order.
struct Indices {
    u64 of[GROUP];
    U64s low[8], high[8];

    void spread() {
        for (int m = 0; m < 8; ++m) {
            for (int j = 0; j < GROUP / 8; ++j) low[m][j] = of[8 * j + m];
            high[m] = low[m] >> 32;
        }
    }
};

// Each word is the low half of a 64-bit lane; the high halves hold junk that no step reads.
// Four vectors at once hide the multiplier's latency and still fit the registers.
INLINE void philox_vectors(const Indices& indices, u64 tick, const U64s (*keys)[2], U64s (*out)[8]) {
    constexpr int WAYS = VECTOR_BYTES == 64 ? 4 : 2;
    const u64 first = (u64)(u32)tick * PHILOX_M0;
    UNROLL(1)
    for (int m = 0; m < 8; m += WAYS) {
        U64s a[WAYS], b[WAYS], c[WAYS], d[WAYS];
        UNROLL(4)
        for (int w = 0; w < WAYS; ++w) {  // in the first round, half the counter is common to all
            b[w] = multiply_low(indices.low[m + w], PHILOX_M1);
            a[w] = (b[w] >> 32) ^ (keys[0][0] ^ (tick >> 32));
            c[w] = indices.high[m + w] ^ (keys[0][1] ^ (first >> 32));
            d[w] = U64s{} + first;
        }
        UNROLL(9)
        for (int round = 1; round < 10; ++round) {
            UNROLL(4)
            for (int w = 0; w < WAYS; ++w) {
                const U64s p = multiply_low(a[w], PHILOX_M0), q = multiply_low(c[w], PHILOX_M1);
                a[w] = (q >> 32) ^ b[w] ^ keys[round][0];
                c[w] = (p >> 32) ^ d[w] ^ keys[round][1];
                b[w] = q;
                d[w] = p;
            }
        }
        UNROLL(4)
        for (int w = 0; w < WAYS; ++w)
            out[0][m + w] = a[w], out[1][m + w] = b[w], out[2][m + w] = c[w], out[3][m + w] = d[w];
    }
}

struct VectorDraw {
    static constexpr bool SHUFFLES = CAN_SHUFFLE && EVENTS <= 128;
    static constexpr int CELLS = 1 << BYTE_GUIDE_BITS;
    static constexpr int MOST_PASSES = 8;  // beyond this, looking up each sample alone is faster

    Draw draw;
    int passes;
    U64s keys[10][2];
    ByteTable<CELLS> cells;
    ByteTable<EVENTS> cut_high, cut_low;

    VectorDraw(Draw scalar, const u8* bytes) : draw(scalar), passes(bytes[3 * 128]) {
        for (u32 round = 0; round < 10; ++round) {
            keys[round][0] = U64s{} + (u32)(draw.seed + round * PHILOX_W0);
            keys[round][1] = U64s{} + (u32)((draw.seed >> 32) + round * PHILOX_W1);
        }
        cells.set(bytes);
        cut_high.set(bytes + 128);
        cut_low.set(bytes + 256);
    }

    // `even` and `odd` hold the top bits of the samples at even and at odd places.
    __attribute__((always_inline)) void find(U16s even, U16s odd, i64 time, const Indices& indices, Event* row) const {
        even += (u16)draw.shift;
        odd += (u16)draw.shift;
        const U8s high = (U8s)(even >> 8 | (odd & 0xFF00)), low = (U8s)((even & 0xFF) | odd << 8);
        U8s event = cells[(U8s)((U16s)high >> (8 - BYTE_GUIDE_BITS)) & (u8)(CELLS - 1)];
        U8s distance = ~U8s{};
        for (int pass = 0; pass < passes; ++pass) {
            const U8s cut = cut_high[event];
            const U8s mine = high == cut ? low : high;
            const U8s theirs = high == cut ? cut_low[event] : cut;
            event = mine > theirs ? event + 1 : event;
            distance = least(distance, mine ^ theirs);
        }
        store(row, event);
        if (const u64 straddling = zero_bytes(distance); UNLIKELY(straddling))
            mend(straddling, high, low, time, indices, row);
    }

    __attribute__((noinline)) void mend(u64 lanes, U8s high, U8s low, i64 time, const Indices& indices, Event* row) const {
        for (; lanes; lanes &= lanes - 1) {
            const int lane = __builtin_ctzll(lanes);
            row[lane] = refine(high[lane] << 8 | low[lane], time, indices.of[lane], draw.seed, draw.cuts, draw.cut_count);
        }
    }

    // Fills rows[0..8) with the events of the block that starts at `time`, for the first `live` samples.
    __attribute__((noinline)) void fill(const Indices& indices, int live, i64 time, Event (*rows)[GROUP]) const {
        U64s words[4][8];
        philox_vectors(indices, tick_of(TOP_BITS, time >> 3), keys, words);
        if (SHUFFLES && passes <= MOST_PASSES) {
            UNROLL(1)
            for (int word = 0; word < 4; ++word) {
                U32s pairs[4];
                UNROLL(4)
                for (int m = 0; m < 4; ++m) pairs[m] = (U32s)((words[word][m] & 0xFFFFFFFFu) | words[word][m + 4] << 32);
                const auto early = [&](int m) { return (U16s)((pairs[m] & 0xFFFF) | pairs[m + 2] << 16); };
                const auto late = [&](int m) { return (U16s)(pairs[m] >> 16 | (pairs[m + 2] & 0xFFFF0000u)); };
                find(early(0), early(1), time + 2 * word, indices, rows[2 * word]);
                find(late(0), late(1), time + 2 * word + 1, indices, rows[2 * word + 1]);
            }
            return;
        }
        const Draw local = draw;  // the rows could alias the member, for all the compiler knows
        for (int lane = 0; lane < live; ++lane) {
            UNROLL(8)
            for (int step = 0; step < 8; ++step) {
                const u16 bits = load<u16>((const u8*)&words[step / 2][lane % 8] + lane / 8 * 8 + step % 2 * 2);
                rows[step][lane] = find_event(local, (u16)(bits + local.shift), time + step, indices.of[lane]);
            }
        }
    }
};
