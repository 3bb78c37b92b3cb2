// stats.intervals.count, which explains the bins.
#include "common.hpp"

extern "C" void histogram(Index parts, const float* samples, Index chains, Index pixels,
                          const float* centre, const float* width, float* lowest, float* highest,
                          short* counts, Index bins) {
  constexpr Index BLOCK = 256;
  in_parts(parts, pixels, [=](Index, Index first, Index end) {
    const float half = bins / 2, last = bins - 1;
    int places[BLOCK];
    for (Index start = first; start < end; start += BLOCK) {
      const Index stop = start + BLOCK < end ? start + BLOCK : end;
      for (const float* x = samples; x < samples + chains * pixels; x += pixels) {
#pragma omp simd
        for (Index i = start; i < stop; i++) {
          const float value = root(root(at_least(x[i], 0))), z = (value - centre[i]) / width[i];
          const float place = (z / root(z * z + 1) + 1) * half;
          lowest[i] = at_most(value, lowest[i]), highest[i] = at_least(value, highest[i]);
          places[i - start] = place > 0 ? at_most(place, last) : 0;  // and 0 for a NaN
        }
        for (Index i = start; i < stop; i++) counts[i * bins + places[i - start]]++;
      }
    }
  });
}
