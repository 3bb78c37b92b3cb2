// From the variable u to the image, and from the signal to the likelihood's slope.
#include "common.hpp"

// Scale.image: factor * u^power for a power of 2 or 4, and for 0 factor * (exp(u) - 1).
extern "C" void image(Index parts, const float* u, float* x, Index count, Index power,
                      float factor) {
  in_parts(parts, count, [=](Index, Index first, Index end) {
    if (power == 0) {
#pragma omp simd
      for (Index i = first; i < end; i++) x[i] = factor * exp_minus_one(u[i]);
    } else {
#pragma omp simd
      for (Index i = first; i < end; i++) {
        const float square = u[i] * u[i];
        x[i] = factor * (power == 4 ? square * square : square);
      }
    }
  });
}

// Likelihood.slope at the rate that `signal` gives, for Poisson data or else for detections.
// `trials` and `offset` have a stride between rows, which is 0 if they are the same everywhere.
extern "C" void slope(Index parts, const float* signal, float* out, Index chains, Index rows,
                      Index width, Index poisson, const float* counts, const float* trials,
                      Index trials_stride, const float* offset, Index offset_stride, float least) {
  in_parts(parts, chains * rows, [=](Index, Index first, Index end) {
    for (Index row = first; row < end; row++) {
      const Index own = row % rows;
      const float *s = signal + row * width, *y = counts + own * width;
      const float *t = trials + own * trials_stride, *b = offset + own * offset_stride;
      float* slopes = out + row * width;
      if (poisson) {
#pragma omp simd
        for (Index x = 0; x < width; x++)
          slopes[x] = t[x] - y[x] / at_least(at_least(s[x], 0) + b[x], least);
      } else {
#pragma omp simd
        for (Index x = 0; x < width; x++)
          slopes[x] = (t[x] - y[x]) - y[x] / exp_minus_one(at_least(at_least(s[x], 0) + b[x], least));
      }
    }
  });
}
