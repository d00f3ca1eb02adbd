// Alias tables by Vose's construction, rounded just as in gpupsi/_backends/cpu/alias.py: samples depend on it.
#include "common/portable.h"

// Row r is from starts[r] up to starts[r + 1]. `shares` has its chances times its length, and is used up.
// `alias` starts as a copy of `own`, and `keep` as zeros. `stacks` is as long as the longest row.
KERNEL alias_rows(const u32* starts, i64 rows, double* shares, const u64* own, u64* alias, u64* keep, u32* stacks) {
    for (i64 row = 0; row < rows; ++row) {
        u32 *const bottom = stacks, *const top = stacks + (starts[row + 1] - starts[row]), *small = bottom, *large = top;
        for (u32 k = starts[row]; k < starts[row + 1]; ++k) *(shares[k] < 1 ? small++ : --large) = k;
        while (small > bottom && large < top) {
            const u32 poor = *--small, rich = *large;
            keep[poor] = (u64)(shares[poor] * 18446744073709551616.0), alias[poor] = own[rich];
            shares[rich] = most(shares[rich] + shares[poor] - 1, 0.0);
            if (shares[rich] < 1) *small++ = *large++;
        }
    }
}
