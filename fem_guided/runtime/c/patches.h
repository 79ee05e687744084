/* joined[i, s] += share of patch p at row i * states[i, ancestors[p, s]], over a sparse matrix (patch, row). */
void join_patches(int64_t patches, const int64_t *starts, const int64_t *rows, const double *shares,
                  const int64_t *ancestors, int64_t slots, const double *states, int64_t particles, double *joined) {
  for (int64_t p = 0; p < patches; p++)
    for (int64_t e = starts[p]; e < starts[p + 1]; e++) {
      const double *restrict from = states + rows[e] * particles;
      double *restrict to = joined + rows[e] * slots;
      for (int64_t s = 0; s < slots; s++) to[s] += shares[e] * from[ancestors[p * slots + s]];
    }
}
