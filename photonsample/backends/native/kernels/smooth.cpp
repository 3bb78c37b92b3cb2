// The gradient of SmoothTV, added to the likelihood's. An image is a volume of depth 1.
#include "common.hpp"

namespace {

// Where a row starts, and how far away its neighbours are. Past the border it is its own.
struct Row {
  Index at, up, down, front, back;
  Row(Index row, Index depth, Index height, Index width) {
    const Index y = row % height, z = row / height % depth, plane = height * width;
    at = row * width, up = y ? -width : 0, down = y + 1 < height ? width : 0;
    front = z ? -plane : 0, back = z + 1 < depth ? plane : 0;
  }
};

// work(x, left, right) for each column, with the offsets of its neighbours.
template <class Work>
__attribute__((always_inline)) inline void columns(Index width, Work work) {
  work(0, 0, width > 1);
#pragma omp simd
  for (Index x = 1; x < width - 1; x++) work(x, -1, 1);
  if (width > 1) work(width - 1, -1, 0);
}

// A row of SmoothTV._pool(in). `line` is room for one row.
inline void pool(float* out, const float* in, float* line, Row r, Index width, const float* f) {
  const float wz = f[0] / 4, wy = f[1] / 4, wx = f[2] / 4;
  for (int side = 0; side < (r.front || r.back ? 3 : 1); side++) {
    const float* p = in + r.at + (side == 0 ? 0 : side == 1 ? r.front : r.back);
    const float share = side ? wz : r.front || r.back ? 1 - 2 * wz : 1;
    if (side == 0) __builtin_memset(line, 0, width * sizeof(float));
#pragma omp simd
    for (Index x = 0; x < width; x++)
      line[x] += share * (p[x] + wy * (p[x + r.up] + p[x + r.down] - 2 * p[x]));
  }
  columns(width, [=](Index x, Index left, Index right) {
    out[x] = line[x] + wx * (line[x + left] + line[x + right] - 2 * line[x]);
  });
}

}  // namespace

// gradient = gradient * stretch(source) + SmoothTV's, at u. `squares` has the square of each
// axis's factor. `pull`, `inverse` and `bend` are room for an image each.
extern "C" void add_smooth_tv(Index parts, const float* u, float* gradient, Index chains,
                              Index depth, Index height, Index width, const float* source,
                              float constant, float linear, float cubic, const float* weight,
                              float knee, float bending, const float* squares, float* virials,
                              float* pull, float* inverse, float* bend, float* scratch,
                              Index room) {
  const float theta2 = *weight * *weight, least = knee * knee, kappa2 = bending * bending;
  const float fz = squares[0], fy = squares[1], fx = squares[2];
  auto each_row = [=](auto work) {
    in_parts(parts, chains * depth * height, [=](Index part, Index first, Index end) {
      for (Index row = first; row < end; row++)
        work(Row(row, depth, height, width), scratch + part * room);
    });
  };
  each_row([=](Row r, float*) {
    columns(width, [=](Index x, Index left, Index right) {
      const float* p = u + r.at + x;
      const float dz = p[r.back] - *p, dy = p[r.down] - *p, dx = p[right] - *p;
      const float b = fz * (*p - p[r.front] - dz) + fy * (*p - p[r.up] - dy) + fx * (*p - p[left] - dx);
      bend[r.at + x] = b;
      pull[r.at + x] = theta2 * (fz * dz * dz + fy * dy * dy + fx * dx * dx + kappa2 * b * b);
    });
  });
  each_row([=](Row r, float* line) {
    float *out = inverse + r.at, virial = 0;
    pool(out, pull, line, r, width, squares);
#pragma omp simd reduction(+ : virial)
    for (Index x = 0; x < width; x++) {
      const float square = out[x];
      out[x] = 1 / root(square + least);
      virial += square * out[x];
    }
    virials[r.at / width] = virial;
  });
  each_row([=](Row r, float* line) {
    pool(pull + r.at, inverse, line, r, width, squares);
#pragma omp simd
    for (Index i = r.at; i < r.at + width; i++) bend[i] *= kappa2 * pull[i];
  });
  each_row([=](Row r, float*) {
    columns(width, [=](Index x, Index left, Index right) {
      const Index i = r.at + x;
      auto along = [=](Index before, Index after) {
        return pull[i + before] * (u[i] - u[i + before]) + pull[i] * (u[i] - u[i + after]) +
               (2 * bend[i] - bend[i + before] - bend[i + after]);
      };
      const float own = fz * along(r.front, r.back) + fy * along(r.up, r.down) + fx * along(left, right);
      gradient[i] = gradient[i] * stretch(source[i], constant, linear, cubic) + theta2 * own;
    });
  });
}
