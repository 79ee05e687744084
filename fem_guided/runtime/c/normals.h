/* Normals that depend on a key and a counter alone: Philox4x32-10 (Salmon et al., 2011) followed by
   Box-Muller in single precision. The radius has 31 random bits, so the tails reach 6.6. */
typedef uint64_t u64x8 __attribute__((vector_size(64)));
typedef uint32_t u32x16 __attribute__((vector_size(64)));
typedef int32_t i32x16 __attribute__((vector_size(64)));
typedef float f32x16 __attribute__((vector_size(64), aligned(4), may_alias));
#define NORMALS_AT_ONCE 128

/* The full products of the low halves. */
INLINE u64x8 multiply(u64x8 a, uint32_t b) {
#if defined(__AVX512F__) && !defined(__clang__)
  typedef long long i64x8 __attribute__((vector_size(64)));
  return (u64x8)__builtin_ia32_pmuludq512_mask((i32x16)a, (i32x16)((u64x8){0} + b), (i64x8){0}, 255);
#else
  return (a & 0xffffffffu) * b;
#endif
}

INLINE void box_muller(u32x16 radial, u32x16 angular, float *out) {
  /* log u = e log 2 + 2 atanh((m - 1)/(m + 1)), where u = m 2^e and m lies within sqrt 2 of 1 */
  const f32x16 u = (__builtin_convertvector((i32x16)(radial >> 1), f32x16) + 0.5f) * 0x1p-31f;
  const i32x16 e = ((i32x16)u - 0x3f3504f3) >> 23;
  const f32x16 m = (f32x16)((u32x16)u - ((u32x16)e << 23)), q = (m - 1) / (m + 1), qq = q * q;
  f32x16 radius = __builtin_convertvector(e, f32x16) * -1.38629436f -
                  q * (4 + qq * (4.f / 3 + qq * (4.f / 5 + qq * (4.f / 7 + qq * (4.f / 9)))));
  for (int l = 0; l < 16; l++) radius[l] = __builtin_sqrtf(radius[l]);
  /* an angle within pi/2 of 0; one more bit mirrors it onto the other half of the circle */
  const f32x16 a = __builtin_convertvector((i32x16)(angular | 1), f32x16) * (1.57079633f * 0x1p-31f), aa = a * a;
  const f32x16 sine = a * (1 + aa * (-1.f / 6 + aa * (1.f / 120 + aa * (-1.f / 5040 + aa * (1.f / 362880 +
                      aa * (-1.f / 39916800))))));
  const f32x16 cosine = 1 + aa * (-1.f / 2 + aa * (1.f / 24 + aa * (-1.f / 720 + aa * (1.f / 40320 +
                        aa * (-1.f / 3628800 + aa * (1.f / 479001600))))));
  *(f32x16 *)out = radius * sine;
  *(f32x16 *)(out + 16) = (f32x16)((u32x16)(radius * cosine) ^ (angular << 31));
}

/* The batch of normals with this number. */
INLINE void normals(uint64_t key, uint32_t particle, uint32_t step, uint32_t rank, uint32_t batch, float *out) {
  u64x8 c[4][4];
  for (int b = 0; b < 4; b++) {
    c[b][0] = (u64x8){0, 1, 2, 3, 4, 5, 6, 7} + (32 * batch + 8 * b);
    c[b][1] = (u64x8){0} + step, c[b][2] = (u64x8){0} + particle, c[b][3] = (u64x8){0} + rank;
  }
  uint32_t k0 = key, k1 = key >> 32;
  for (int round = 0; round < 10; round++, k0 += 0x9E3779B9u, k1 += 0xBB67AE85u)
    for (int b = 0; b < 4; b++) {
      const u64x8 p = multiply(c[b][0], 0xD2511F53u), q = multiply(c[b][2], 0xCD9E8D57u);
      c[b][0] = (q >> 32) ^ c[b][1] ^ k0, c[b][1] = q;
      c[b][2] = (p >> 32) ^ c[b][3] ^ k1, c[b][3] = p;
    }
  for (int b = 0; b < 4; b++)
    box_muller((u32x16)((c[b][0] & 0xffffffffu) | c[b][1] << 32), (u32x16)((c[b][2] & 0xffffffffu) | c[b][3] << 32),
               out + 32 * b);
}

/* out[p, k, :] = the normals of particle labels[p] at step first_step + k. With `old`, the pCN proposal
   sqrt(1 - beta^2) old + beta normals, summed in double precision so that a small beta keeps the law. */
void fill_normals(uint64_t key, const int64_t *labels, int64_t particles, int64_t first_step, int64_t steps,
                  int64_t rank, int64_t size, const float *old, double beta, float *out) {
  const double keep = sqrt(1 - beta * beta);
  float fresh[NORMALS_AT_ONCE];
  for (int64_t p = 0; p < particles; p++)
    for (int64_t k = 0; k < steps; k++)
      for (int64_t i = 0; i < size; i += NORMALS_AT_ONCE) {
        const int64_t count = MIN(NORMALS_AT_ONCE, size - i), at = (p * steps + k) * size + i;
        normals(key, labels[p], first_step + k, rank, i / NORMALS_AT_ONCE, fresh);
        if (old)
          for (int64_t j = 0; j < count; j++) out[at + j] = keep * old[at + j] + beta * fresh[j];
        else
          for (int64_t j = 0; j < count; j++) out[at + j] = fresh[j];
      }
}

/* Noise is stored a particle to a row. This turns `particles` such rows, `stride` apart, into a tile. */
static void load_noise(lane *tile, const float *noise, int64_t size, int64_t stride, int64_t particles) {
  int64_t i = 0;
#if W % 8 == 0 && (__GNUC__ >= 12 || defined(__clang__))
  typedef float f32x8 __attribute__((vector_size(32), aligned(4), may_alias));
#define PICK __builtin_shufflevector
  for (; i + 8 <= size; i += 8)
    for (int l = 0; l < W; l += 8) {
      f32x8 a[8], b[8];
      for (int j = 0; j < 8; j++) a[j] = *(const f32x8 *)(noise + MIN(l + j, particles - 1) * stride + i);
      for (int j = 0; j < 8; j += 2)
        b[j] = PICK(a[j], a[j + 1], 0, 8, 1, 9, 4, 12, 5, 13), b[j + 1] = PICK(a[j], a[j + 1], 2, 10, 3, 11, 6, 14, 7, 15);
      for (int j = 0; j < 8; j += 4)
        for (int h = 0; h < 2; h++) {
          a[j + 2 * h] = PICK(b[j + h], b[j + h + 2], 0, 1, 8, 9, 4, 5, 12, 13);
          a[j + 2 * h + 1] = PICK(b[j + h], b[j + h + 2], 2, 3, 10, 11, 6, 7, 14, 15);
        }
      for (int j = 0; j < 4; j++)
        b[j] = PICK(a[j], a[j + 4], 0, 1, 2, 3, 8, 9, 10, 11), b[j + 4] = PICK(a[j], a[j + 4], 4, 5, 6, 7, 12, 13, 14, 15);
      for (int j = 0; j < 8; j++) *(vec8 *)&AT(tile[i + j], l) = __builtin_convertvector(b[j], vec8);
    }
#endif
  for (; i < size; i++)
    for (int l = 0; l < W; l++) AT(tile[i], l) = noise[MIN(l, particles - 1) * stride + i];
}

/* A tile of noise, written back to its rows as fill_normals does. */
static void store_noise(const lane *tile, int64_t size, int64_t stride, int64_t particles, const float *old, double beta,
                        float *out) {
  const double keep = sqrt(1 - beta * beta);
  for (int64_t from = 0; from < size; from += 256)
    for (int l = 0; l < particles; l++)
      for (int64_t i = from, at = l * stride + i; i < MIN(size, from + 256); i++, at++)
        out[at] = old ? keep * old[at] + beta * (float)AT(tile[i], l) : AT(tile[i], l);
}

/* As fill_normals, with each step's normals multiplied by `op`. If that begins with a SPREAD, and at most one more
   part follows, each batch of normals is spread while it is in the cache. */
void fill_coloured(uint64_t key, const int64_t *labels, int64_t particles, int64_t first_step, int64_t steps,
                   int64_t rank, const Op *op, const float *old, double beta, float *out, lane *work) {
  const int64_t n = op->rows;
  const Op *spread = op->kind == PRODUCT && op->count == 2 ? op->parts[0] : op;
  const int in_batches = spread->kind == SPREAD;
  lane *load = work, *white = load + PADDED(n), *rest = white + (in_batches ? NORMALS_AT_ONCE : PADDED(op->columns));
  lane *sums = spread == op ? load : rest;
  float fresh[W][NORMALS_AT_ONCE];
  for (int64_t first = 0; first < particles; first += W) {
    const int64_t used = MIN(W, particles - first);
    for (int64_t k = 0; k < steps; k++) {
      const Block *block = blocks_of(spread);
      if (in_batches) memset(sums, 0, spread->rows * sizeof(lane));
      for (int64_t i = 0; i < op->columns; i += NORMALS_AT_ONCE) {
        const int64_t count = MIN(NORMALS_AT_ONCE, op->columns - i);
        for (int l = 0; l < used; l++) normals(key, labels[first + l], first_step + k, rank, i / NORMALS_AT_ONCE, fresh[l]);
        load_noise(in_batches ? white : white + i, fresh[0], count, NORMALS_AT_ONCE, used);
        if (in_batches) block = spread_rows(block, spread->index, spread->values, i, count, 1, white, sums);
      }
      if (!in_batches)
        apply(op, white, load, rest);
      else if (spread != op)
        apply(op->parts[1], sums, load, rest + PADDED(spread->rows));
      const int64_t at = (first * steps + k) * n;
      store_noise(load, n, steps * n, used, old ? old + at : NULL, beta, out + at);
    }
  }
}
