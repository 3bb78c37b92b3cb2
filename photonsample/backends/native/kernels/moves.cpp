// What a step does once it has the gradient.
#include "common.hpp"

// samplers.noise.fill_cheaply, from the same random bytes.
extern "C" void shape_noise(Index parts, float* noise, const signed char* bytes, Index count,
                            float linear, float cubic) {
  in_parts(parts, count, [=](Index, Index first, Index end) {
#pragma omp simd
    for (Index i = first; i < end; i++) {
      const float k = bytes[i] | 1;
      noise[i] = k * (linear + cubic * k * k);
    }
  });
}

// Kinetic.kernel, which explains the limits on the kick.
extern "C" void kinetic(Index parts, float* u, float* velocity, float* size,
                        const float* gradient, const float* noise, Index count,
                        const float* renewal, float largest, float at_wall, float per_step,
                        float retreat) {
  in_parts(parts, count, [=](Index, Index first, Index end) {
    const float keep = renewal[0], fresh = renewal[1];
#pragma omp simd
    for (Index i = first; i < end; i++) {
      const float full = gradient[i] * size[i], kick = at_least(at_most(full, largest), -largest);
      const float old = velocity[i] - at_least(kick, -at_wall - per_step * u[i] / size[i]);
      const float h = size[i] *= full > largest ? retreat : 1;
      const float renewed = keep * old + fresh * noise[i];
      const float moved = u[i] + 0.5f * h * (old + renewed);
      velocity[i] = moved < 0 ? -renewed : renewed;
      u[i] = __builtin_fabsf(moved);
    }
  });
}
