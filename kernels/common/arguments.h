// The structs that kernels take. Every field is a pointer or a 64-bit integer, and the host fills them by name.
#pragma once
#include "generated/sizes.h"

// A batch's boxes are an array [lower or upper][component][slot], `width` slots wide.
// The first `intervals` components have two bounds; the others are sets, in the upper bound.
struct Boxes {
    Word* cells;
    i64 width, components, intervals;
};

// A kernel works on `count` slots: those in `numbers` if `listed`, else the first ones.
struct Slots {
    const u32* numbers;
    i64 listed, count;

    MEMBER i64 operator[](i64 item) const { return listed ? numbers[item] : item; }
};

// A list of slots that a kernel makes.
struct Pending {
    u32* numbers;
    u64* length;
};

// Slot s has the stream of the index first + s. `shift` is added to the top bits of each uniform.
struct Stream {
    u64 seed, first;
    i64 shift;
};

// Event e is drawn when exactly e of the `cuts` are at or below the uniform. The guide finds it sooner.
struct Thresholds {
    const u64* cuts;
    i64 cut_count;
    const u32* guide;
};

// Time runs from `begin` up to `end`; if `has_own`, for item i only within own[0..1][i].
// A `fresh` box starts from zero up to `tops`, or in a plain system at `tops`.
struct Span {
    i64 begin, end;
    const i64* own;
    i64 has_own, fresh;
    const Word* tops;
};

// What every step reads.
struct Model {
    const u32* records;
    const Word* tables;
    const double* numbers;
    const i64* watched;
};
