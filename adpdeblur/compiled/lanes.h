/* Eight floats at a time, with the arithmetic operators that GCC and Clang give to vectors. */
#include <immintrin.h>
#include <omp.h>
#include <stdlib.h>
#include <string.h>

_Static_assert(sizeof(long) == 8, "library.py passes every number in 64 bits");

typedef __m256 lanes;
#define AT(address) (*(__m256_u *)(address))
#define INLINE static inline __attribute__((always_inline))

enum { LANES = 8, LINE = 16 /* floats in a line of the cache */, NO_MEMORY = 1 };

INLINE long rounded_up(long count, long step) { return (count + step - 1) / step * step; }
INLINE long least(long a, long b) { return a < b ? a : b; }
INLINE void *allocated(long floats) { return aligned_alloc(64, rounded_up(floats, LINE) * sizeof(float)); }
