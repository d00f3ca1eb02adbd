// The table loop: each sample looks up its event's record. Samples take turns, which hides latency.

struct Loop {
    static constexpr int SIZE = 2 * (COMPONENTS + 1);

    struct Box {
        typedef u32 Value;
        Word* cells;
        Word& at(int side, u64 component) const { return cells[2 * component + side]; }
    };

    const u32* records;
    const Word* tables;
    Word* cells;

    Loop(const u32* data, const Word* index_tables, Word* scratch) : records(data), tables(index_tables), cells(scratch) {}

    Word& at(int side, int component, int lane) { return Box{cells + lane * SIZE}.at(side, component); }

    void fill(int side, int component, Word value) {
        for (int lane = 0; lane < GROUP; ++lane) at(side, component, lane) = value;
    }

    void read(int side, int component, const Word* from) {
        for (int lane = 0; lane < GROUP; ++lane) at(side, component, lane) = from[lane];
    }

    void write(int side, int component, Word* to) {
        for (int lane = 0; lane < GROUP; ++lane) to[lane] = at(side, component, lane);
    }

    __attribute__((noinline)) void run(const Event (*rows)[GROUP], int steps, int live) {
        using namespace envelopes;
        fill(0, COMPONENTS, OUTSIDE_LEVEL);
        fill(1, COMPONENTS, OUTSIDE_LEVEL);
        const Loop loop = *this;  // stores of bytes could alias the members
        for (int step = 0; step < steps; ++step) {
            const Event* row = rows[step];
            const auto record = [&](u64 lane) { return loop.records + (u64)row[lane] * STRIDE; };
            const auto advance = [&](auto shape, u64 lane) {
                apply<shape.number>(Box{loop.cells + lane * SIZE}, record(lane), loop.records, loop.tables);
            };
            if constexpr (SHAPES == 1) {
#pragma GCC unroll 2
                for (i64 lane = 0; lane < live; ++lane)
                    if (!UNLIKELY(row[lane] == NO_EVENT)) advance(Shape<0>(), lane);
            } else {
                // Sorting the samples by shape costs less than a branch that is mispredicted for each.
                u64 members[SHAPES] = {};
                for (i64 lane = 0; lane < live; ++lane)
                    if (!UNLIKELY(row[lane] == NO_EVENT)) members[*record(lane)] |= 1ull << lane;
                for (int number = 0; number < SHAPES; ++number)
                    dispatch(number, [&](auto shape) {
                        for (u64 rest = members[number]; rest; rest &= rest - 1) advance(shape, __builtin_ctzll(rest));
                    });
            }
        }
    }
};
