/* joined[i, s] += share of patch p at row i * states[i, ancestors[p, s]], over a sparse matrix (row, patch). */
void join_patches(int64_t rows, const int64_t *starts, const int64_t *patches, const double *shares,
                  const int64_t *ancestors, const double *states, int64_t particles, double *joined) {
  for (int64_t i = 0; i < rows; i++)
    for (int64_t e = starts[i]; e < starts[i + 1]; e++) {
      const double *restrict from = states + i * particles;
      const int64_t *restrict chosen = ancestors + patches[e] * particles;
      double *restrict to = joined + i * particles;
      for (int64_t s = 0; s < particles; s++) to[s] += shares[e] * from[chosen[s]];
    }
}
