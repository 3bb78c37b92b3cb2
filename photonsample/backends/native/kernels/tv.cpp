// The gradient of TV with a rounded kink, added to the likelihood's.
#include "common.hpp"

// gradient = gradient * stretch(source) + TV's, at u.
// The kink is rounded below knee[0] / weight + knee[1] * weight. virials[row] gets the row's sum
// of weight |∇u|² / max(|∇u|, that). An image is a volume of depth 1.
extern "C" void add_tv(Index parts, const float* u, float* gradient, Index chains, Index depth,
                       Index height, Index width, const float* source, float constant, float linear,
                       float cubic, const float* weight, const float* knee, const float* factors, float* virials,
                       float* scratch, Index room) {
  const float theta = *weight, bend = knee[0] / theta + knee[1] * theta, least = bend * bend;
  const float fz = factors[0], fy = factors[1], fx = factors[2];
  const Index kept = depth > 1 ? height : 1;  // how many rows back a row's neighbours lie
  in_parts(parts, chains * depth * height, [=](Index part, Index first, Index end) {
    // The flux out of each pixel along each axis. It is zero across the border.
    float *pull = scratch + part * room, *above = pull + width, *planes = above + width;
    float* across = planes + kept * width + 1;
    __builtin_memset(above, 0, (kept + 1) * width * sizeof(float));
    for (Index row = first > kept ? first - kept : 0; row < end; row++) {
      const Index y = row % height, z = row / height % depth, start = row * width;
      const float *here = u + start, *below = y + 1 < height ? here + width : here;
      const float* deeper = z + 1 < depth ? here + height * width : here;
      float *behind = planes + (depth > 1 ? y : 0) * width, virial = 0;
#pragma omp simd
      for (Index x = 0; x < width - 1; x++) across[x] = fx * (here[x + 1] - here[x]);
      across[width - 1] = 0;
#pragma omp simd reduction(+ : virial)
      for (Index x = 0; x < width; x++) {
        const float dz = fz * (deeper[x] - here[x]), dy = fy * (below[x] - here[x]), dx = across[x];
        const float square = dz * dz + dy * dy + dx * dx;
        const float limit = theta / root(at_least(square, least));
        const float down = fy * dy * limit, back = fz * dz * limit;
        pull[x] = (above[x] - down) + (behind[x] - back);
        above[x] = down, behind[x] = back, across[x] = fx * dx * limit;
        virial += square * limit;
      }
      if (row < first) continue;  // another thread's row, of which only the flux was needed
      virials[row] = virial;
#pragma omp simd
      for (Index x = 0; x < width; x++)
        gradient[start + x] = gradient[start + x] * stretch(source[start + x], constant, linear, cubic) +
                              (pull[x] + (across[x - 1] - across[x]));
    }
  });
}
