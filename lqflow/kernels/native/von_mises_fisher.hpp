// Points z on a circle or a three-sphere with the density exp(κ Re z_0), by Wood's rejection
// method.
//
// Each link takes the same random numbers as in JAX, whatever its lane or thread. The links that
// still lack a point move together after each proposal, so that no lane idles.
#pragma once

#include "call.hpp"
#include "matrix.hpp"
#include "threefry.hpp"

namespace lqflow {

// The first row of an element of SU(2). For U(1), `second` is 0.
struct Row {
  Complex first, second;
};

// The blocks that are updated together. Their arithmetic is independent, and so overlaps.
constexpr int BATCH = 8;
template <class T> using PerBlock = std::array<T, BATCH>;
using Counters = std::array<std::uint32_t, BATCH * LANES>;

// The keys of the draws in one subgroup. Those of the proposals are made as they are needed.
class Keys {
 public:
  Key direction;

  explicit Keys(Key key) : direction(key.child(1)), rest_(key.child(0)) {}

  Key proposal(std::size_t attempt) {
    if (attempt == proposals_.size()) {
      proposals_.push_back(rest_.child(1));
      rest_ = rest_.child(0);
    }
    return proposals_[attempt];
  }

 private:
  Key rest_;
  std::vector<Key> proposals_;
};

class VonMisesFisher {
 public:
  // JAX draws rows of random numbers with one for each of `links`.
  VonMisesFisher(bool circle, Index links)
      : circle_(circle), links_(static_cast<std::uint32_t>(links)) {}

  // A point for each lane of the first `blocks`, whose links have the given numbers.
  LQFLOW_OUTLINE void draw(Keys& keys, const PerBlock<Vec>& kappa, const Counters& links,
                           int blocks, PerBlock<Row>& points) {
    draw_distances(keys, kappa, links, blocks);
    const auto [up, round, unused] = uniforms(keys.direction, links, circle_ ? 1 : 2, blocks);
    for (int b = 0; b < blocks; b++) {
      const Vec y = distances_[b], height = 2 * up[b] - 1;
      const Vec across = sqrt(at_least(y * (2 - y), 0));
      if (circle_) {
        points[b] = {{1 - y, height < 0 ? -across : across}, Complex{}};
      } else {
        const Complex azimuth = phase_factor(PI * (2 * round[b] - 1));
        points[b] = {{1 - y, across * height}, azimuth * (across * sqrt(1 - height * height))};
      }
    }
  }

 private:
  static Real* lanes_of(Vec* vectors) { return reinterpret_cast<Real*>(vectors); }

  // The first of JAX's rows of uniform numbers, for so many vectors of links.
  LQFLOW_OUTLINE std::array<Vec*, 3> uniforms(Key key, const Counters& links, int rows,
                                              int vectors) {
    using Numbers = VectorOf<std::uint32_t, LANES>::Type;
    for (int row = 0, at = 0; row < rows; row++) {
      for (int k = 0; k < vectors; k++, at += LANES) {
        store(&counters_[at], load<Numbers>(&links[k * LANES]) + row * links_);
      }
    }
    Vec* first = random_.data();
    for (int k = 0; k < rows * vectors; k += Key::VECTORS) {
      key.uniforms_at(&counters_[k * LANES], lanes_of(first + k));
    }
    return {first, first + vectors, first + 2 * vectors};
  }

  // y = 1 - Re z_0, which keeps its digits at large κ.
  void draw_distances(Keys& keys, const PerBlock<Vec>& kappa, const Counters& links, int blocks) {
    PerBlock<Vec> strengths = kappa;
    Counters waiting = links, owners;
    int count = blocks * LANES;
    for (int k = 0; k < count; k++) owners[k] = k;
    for (std::size_t attempt = 0; count > 0; attempt++) {
      const int vectors = (count + LANES - 1) / LANES;
      const auto [first, second, third] =
          uniforms(keys.proposal(attempt), waiting, circle_ ? 2 : 3, vectors);
      propose(strengths, vectors, first, second, third);
      const Real *margins = lanes_of(first), *proposed = lanes_of(second);
      Real *strength = lanes_of(strengths.data()), *distances = lanes_of(distances_.data());
      int left = 0;
      for (int k = 0; k < count; k++) {
        distances[owners[k]] = proposed[k];
        owners[left] = owners[k], waiting[left] = waiting[k], strength[left] = strength[k];
        // NaN counts as accepted: it must reach the caller, not loop for ever.
        left += margins[k] < 0 ? 1 : 0;
      }
      count = left;
    }
  }

  // From the uniform numbers, puts the proposals in `second`. A negative `first` rejects one.
  void propose(const PerBlock<Vec>& strengths, int vectors, Vec* first, Vec* second,
               Vec* third) const {
    const Real m = circle_ ? 1 : 3;
    for (int k = 0; k < vectors; k++) {
      const Vec radius = circle_ ? splat(1) : sqrt(third[k]);
      second[k] = (1 + cos_sin(PI * second[k]).cos * radius) / 2;
    }
    for (int k = 0; k < vectors; k++) {
      const Vec kappa = strengths[k], z = second[k];
      const Vec b = m / (2 * kappa + sqrt(4 * kappa * kappa + m * m)), mode = 2 * b / (1 + b);
      const Vec proposed = 2 * b * z / (1 - z + b * z);
      const Vec inverse = mode * (2 - mode) / (mode + proposed - mode * proposed);
      first[k] *= circle_ ? inverse : inverse * inverse * inverse;
      second[k] = proposed;
      third[k] = kappa * (mode - proposed);
    }
    for (int k = 0; k < vectors; k++) first[k] = third[k] - log(first[k]);
  }

  bool circle_;
  std::uint32_t links_;
  std::array<std::uint32_t, 3 * BATCH * LANES> counters_{};
  std::array<Vec, 3 * BATCH> random_{};
  PerBlock<Vec> distances_{};
};

}  // namespace lqflow
