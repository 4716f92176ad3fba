// Maps of the canonical cells of SU(2) and SU(3) onto themselves, as in cell.py.
#pragma once

#include "operands.hpp"
#include "spline.hpp"

namespace lqflow {

// The factors ρ_k = g'_k / g_k on the gaps, and the determinant for the flat measure.
template <class T, int N> struct CellMap {
  std::array<T, N> factors;
  T determinant;
};

// part / whole, and 1 for 0 / 0, so that a corner is reached along one fixed edge.
template <class T> T fraction(const T& part, const T& whole) {
  const Mask none = value(whole) <= 0;
  const T one = splat(1);
  return select(none, one, part / select(none, one, whole));
}

// sin(x) / x, whose derivative has no cancellation near 0.
template <class T> T sinc(const T& argument) {
  constexpr int count = DOUBLE ? 9 : 5;
  static constexpr auto terms = series<count>([](int k) { return inverse_factorial(2 * k + 1); });
  static constexpr auto slopes =
      series<count>([](int k) { return (2 * k + 2) * inverse_factorial(2 * k + 3); });
  const Vec x = value(argument), square = -x * x;
  const Mask small = square > Real{-0.5};
  Vec result = polynomial(terms, square), slope = -x * polynomial(slopes, square);
  if (any(~small)) {
    const CosSin turn = cos_sin(x);
    result = small ? result : turn.sin / x;
    slope = small ? slope : (turn.cos - result) / x;
  }
  return derived(result, argument, slope);
}

// The splines of one block of links, and the way back from them to the coefficients.
//
// Coefficients come in sets of knots. The first spline takes set 0, and in Cartesian coordinates
// set 1 on the right. The second takes c₀ + c₁ s + c₂ s² of the last three sets.
template <class T> class Splines {
 public:
  Splines(const Reals& coefficients, int bins, bool cartesian, bool inverse)
      : coefficients_(coefficients),
        size_(3 * bins + 1),
        quadratic_(cartesian ? 2 : 1),
        inverse_(inverse),
        knots_{Knots(bins), Knots(bins)},
        gradients_(size_) {}

  void move_to(Block block, Tape* tape = nullptr) { block_ = block, tape_ = tape; }

  Stretch<T> first(const T& point, Mask right = Mask{}) {
    right_ = right;
    for (int k = 0; k < size_; k++) {
      knots_[0].parameters[k] = has_own_right(k) ? select(right, get(1, k), get(0, k)) : get(0, k);
    }
    return at(0, point);
  }

  Stretch<T> second(const T& point, const T& s) {
    s_ = s;
    const Vec v = value(s);
    for (int k = 0; k < size_; k++) {
      knots_[1].parameters[k] =
          get(quadratic_, k) + v * (get(quadratic_ + 1, k) + v * get(quadratic_ + 2, k));
    }
    return at(1, point);
  }

  // What the second spline's knots may depend on: the first one's value on the target's side.
  [[nodiscard]] T known(const T& point, const Stretch<T>& stretch) const {
    return inverse_ ? point : stretch.y;
  }

  // Runs the tape backwards, and sets the gradients of the coefficients on the way.
  void pull(int splines, RealsGradient& out) {
    if (splines == 2) {
      pull_knots(1);
      const Vec s = value(s_);
      for (int k = 0; k < size_; k++) {
        const Vec g = gradients_[k];
        tape_->gradient(s_) += g * (get(quadratic_ + 1, k) + 2 * s * get(quadratic_ + 2, k));
        out.set(quadratic_ * size_ + k, block_, g);
        out.set((quadratic_ + 1) * size_ + k, block_, g * s);
        out.set((quadratic_ + 2) * size_ + k, block_, g * s * s);
      }
    }
    pull_knots(0);
    for (int k = 0; k < size_; k++) {
      const Vec g = gradients_[k], on_right = has_own_right(k) ? select(right_, g, Vec{}) : Vec{};
      out.set(k, block_, g - on_right);
      if (quadratic_ == 2) out.set(size_ + k, block_, on_right);
    }
    tape_->run_back_to(1);
  }

 private:
  // Both sides share the slope on the line between them.
  [[nodiscard]] bool has_own_right(int k) const { return quadratic_ == 2 && k != size_ / 3 * 2; }
  [[nodiscard]] Vec get(int set, int k) const { return coefficients_.get(set * size_ + k, block_); }

  Stretch<T> at(int which, const T& point) {
    Knots& knots = knots_[which];
    knots.find(value(point), inverse_);
    for (int part = 0; part < Knots::PARTS; part++) {
      if constexpr (std::is_same_v<T, Traced>) {
        bins_[which][part] = tape_->input(knots.bin[part]);
      } else {
        bins_[which][part] = knots.bin[part];
      }
    }
    return spline(bins_[which], knots.in_first(), knots.in_last(), point, inverse_);
  }

  void pull_knots(int which) {
    tape_->run_back_to(bins_[which][0].node);
    Knots::Bin of_bin;
    for (int part = 0; part < Knots::PARTS; part++)
      of_bin[part] = tape_->gradient(bins_[which][part]);
    knots_[which].pull(of_bin, gradients_);
  }

  const Reals& coefficients_;
  int size_, quadratic_;
  bool inverse_;
  std::array<Knots, 2> knots_;
  std::array<std::array<T, Knots::PARTS>, 2> bins_{};
  std::vector<Vec> gradients_;
  Block block_{};
  Tape* tape_ = nullptr;
  Mask right_{};
  T s_{};
};

// From the stretches of the coordinates g_0 / (g_0 + g_1 + g_2) and g_1 / (g_1 + g_2).
template <class T> CellMap<T, 3> combined(const Stretch<T>& outer, const Stretch<T>& inner) {
  return {{outer.below, outer.above * inner.below, outer.above * inner.above},
          outer.slope * outer.above * inner.slope};
}

constexpr Real APEX = 0.64350110879328438680;  // 2 atan(1/3), whose sine is 3/5

// Where a ray meets the far edge, for its angle as a fraction of the apex: the law of sines.
template <class T> Stretch<T> edge_place(const T& angle) {
  const T rest = 1 - angle, near = sinc(angle * APEX), far = sinc(rest * APEX);
  const T inverse = 1 / (angle * near + rest * far), below = near * inverse;
  return {angle * below, below, far * inverse, inverse * inverse * (Real{0.6} / APEX)};
}

template <class T> CellMap<T, 2> map_cell(const std::array<T, 2>& gaps, Splines<T>& splines, bool) {
  const Stretch<T> stretch = splines.first(fraction(gaps[0], gaps[0] + gaps[1]));
  return {{stretch.below, stretch.above}, stretch.slope};
}

template <class T>
CellMap<T, 3> map_cell(const std::array<T, 3>& gaps, Splines<T>& splines, bool cartesian) {
  const auto& [origin, far, corner] = gaps;
  if (!cartesian) {
    const T edge = far + corner, t = fraction(far, edge);
    const Vec tangent = (2 * value(t) - 1) / 3;
    const T angle = derived(Real{0.5} + atan2(tangent, splat(1)) / APEX, t,
                            (2 / (3 * APEX)) / (1 + tangent * tangent));
    const Stretch<T> turned = splines.first(angle);
    const Stretch<T> along =
        edge_place(angle).undone(angle).then(turned).then(edge_place(turned.y));
    const T s = splines.known(t, along) * 2 - 1;
    return combined(splines.second(fraction(origin, origin + edge), s), along);
  }
  const Mask left = value(origin) >= value(far);
  const Vec sign = left ? splat(1) : splat(-1);
  const T half = select(left, far, origin), middle = half * 2, tip = (origin - far) * T(sign);
  const T edge = middle + corner, t = fraction(tip, tip + edge);
  const Stretch<T> outer = splines.first(t, ~left);
  const T s = splines.known(t, outer) * T(-sign);
  const auto [by, determinant] = combined(outer, splines.second(fraction(middle, edge), s));
  const T larger = by[1] + (by[0] - by[1]) * fraction(tip, tip + half);
  return {{select(left, larger, by[1]), select(left, by[1], larger), by[2]}, determinant};
}

}  // namespace lqflow
