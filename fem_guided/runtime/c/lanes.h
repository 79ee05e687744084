/* Kernels work on tiles of W particles. A tile holds one `lane` of W doubles for each row, so that
   arithmetic is vectorised across particles. With W = 1 it is vectorised along the rows instead. */
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef double vec8 __attribute__((vector_size(64), aligned(8), may_alias));
#if W == 1
typedef double lane;
#else
typedef double lane __attribute__((vector_size(8 * W), aligned(8), may_alias));
#endif
#define ZERO ((lane){0})
#define AT(x, l) (((double *)&(x))[l])
#define INLINE static inline __attribute__((always_inline))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
/* Scratch arrays start on cache lines. */
#define PADDED(rows) (((rows) + 7) / 8 * 8)

/* Solutions with point sources decay into denormal numbers, which are slow. */
#ifdef __SSE2__
#define FLUSH_DENORMALS                                 \
  const unsigned saved_csr = __builtin_ia32_stmxcsr(); \
  __builtin_ia32_ldmxcsr(saved_csr | 0x8040)
#define RESTORE_DENORMALS __builtin_ia32_ldmxcsr(saved_csr)
#else
#define FLUSH_DENORMALS
#define RESTORE_DENORMALS
#endif

/* Copy the columns from `first` on of a row-major block into a tile; spare lanes are zero. */
static void load_tile(lane *tile, const double *block, int64_t rows, int64_t columns, int64_t first) {
  if (first + W <= columns)
    for (int64_t i = 0; i < rows; i++) tile[i] = *(const lane *)(block + i * columns + first);
  else
    for (int64_t i = 0; i < rows; i++)
      for (int l = 0; l < W; l++) AT(tile[i], l) = first + l < columns ? block[i * columns + first + l] : 0;
}

static void store_tile(const lane *tile, double *block, int64_t rows, int64_t columns, int64_t first) {
  if (first + W <= columns)
    for (int64_t i = 0; i < rows; i++) *(lane *)(block + i * columns + first) = tile[i];
  else
    for (int64_t i = 0; i < rows; i++)
      for (int l = 0; l < W; l++)
        if (first + l < columns) block[i * columns + first + l] = AT(tile[i], l);
}
