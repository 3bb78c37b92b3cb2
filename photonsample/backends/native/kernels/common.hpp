// What the kernels share. No standard header is included, which keeps the build under a second.
#pragma once

#if defined(_OPENMP) && defined(__clang__)
#error "Clang's threads would compete with PyTorch's. The build falls back to one thread."
#endif

using Index = long long;

// Split `count` items among threads: work(part, first, end). No result depends on the timing.
template <class Work>
inline void in_parts(Index parts, Index count, Work work) {
#pragma omp parallel for num_threads(parts) if (parts > 1)
  for (Index part = 0; part < parts; part++)
    work(part, count * part / parts, count * (part + 1) / parts);
}

// Both keep a NaN, so that a chain that diverges is found out.
inline float at_least(float x, float low) { return x < low ? low : x; }
inline float at_most(float x, float high) { return x > high ? high : x; }

inline float root(float x) { return __builtin_sqrtf(x); }

// dx/du, on any scale.
inline float stretch(float s, float constant, float linear, float cubic) {
  return constant + s * (linear + cubic * s * s);
}

template <class To, class From>
inline To same_bits(From from) {
  To to;
  __builtin_memcpy(&to, &from, sizeof to);
  return to;
}

// exp(x) - 1 for x >= 0, to round-off, in a form that vectorises. It saturates at x = 88.
inline float exp_minus_one(float x) {
  x = at_most(x, 88.f);
  // The sum's last bits hold n + 127, where n is the integer nearest to x / log(2).
  const float shift = 12582912.f + 127, sum = x * 1.44269504f + shift, n = sum - shift;
  const float r = x - n * 0.693359375f + n * 2.12194440e-4f;
  const float tail = 1.f / 24 + r * (1.f / 120 + r * (1.f / 720 + r * (1.f / 5040)));
  const float series = r + r * r * (0.5f + r * (1.f / 6 + r * tail));
  const float power = same_bits<float>(same_bits<unsigned>(sum) << 23);
  return power * series + (power - 1);
}
