// Convolution, one row of the output at a time. ../blur.py lays out the tables.
#include "common.hpp"

#ifdef __AVX__
constexpr Index LANES = 8;
#else
constexpr Index LANES = 4;
#endif
constexpr Index SPAN = 8 * LANES;  // as many sums as stay in registers
// A typedef, because Clang ignores the alignment of an alias, and then crashes on its loads.
typedef float Lanes __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

// out[x] = the sum over k of weights[k] * base[offsets[k] + x]
static void mix(float* out, const float* base, const Index* offsets, const float* weights,
                Index count, Index width) {
  if (width < SPAN) {
    for (Index x = 0; x < width; x++) out[x] = 0;
    for (Index k = 0; k < count; k++)
#pragma omp simd
      for (Index x = 0; x < width; x++) out[x] += weights[k] * base[offsets[k] + x];
    return;
  }
  for (Index next = 0; next < width; next += SPAN) {
    const Index start = next + SPAN > width ? width - SPAN : next;  // the last span overlaps
    Lanes sums[8] = {};
    for (Index k = 0; k < count; k++) {
      const Lanes* in = (const Lanes*)(base + offsets[k] + start);
#pragma GCC unroll 8
      for (int i = 0; i < 8; i++) sums[i] += weights[k] * in[i];
    }
#pragma GCC unroll 8
    for (int i = 0; i < 8; i++) ((Lanes*)(out + start))[i] = sums[i];
  }
}

// Each term mixes some rows of the input into a line, and the taps then run along those lines.
// A line has `before + after` spare places at both ends. Past the border, column outside[j]
// stands for column inside[j].
extern "C" void blur(Index parts, const float* in, float* out, Index images, Index rows,
                     Index width, Index adjoint, Index terms, const Index* starts,
                     const Index* sources, const float* weights, Index taps, const Index* places,
                     const float* values, Index before, Index after, Index edges,
                     const Index* outside, const Index* inside, float* scratch, Index room) {
  const Index spare = before + after, length = width + 2 * spare;
  in_parts(parts, images * rows, [=](Index part, Index first, Index end) {
    float *lines = scratch + part * room + spare, *wide = lines + terms * length;
    for (Index row = first; row < end; row++) {
      const Index own = row % rows, *start = starts + own * terms;
      for (Index term = 0; term < terms; term++) {
        float* line = lines + term * length;
        mix(line, in + (row - own) * width, sources + start[term], weights + start[term],
            start[term + 1] - start[term], width);
        if (!adjoint)
          for (Index j = 0; j < edges; j++) line[outside[j]] = line[inside[j]];
      }
      if (adjoint) {
        mix(wide - before, lines - before, places, values, taps, width + spare);
        for (Index j = 0; j < edges; j++) wide[inside[j]] += wide[outside[j]];
        __builtin_memcpy(out + row * width, wide, width * sizeof(float));
      } else {
        mix(out + row * width, lines, places, values, taps, width);
      }
    }
  });
}
