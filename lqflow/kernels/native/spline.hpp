// distrax's rational-quadratic spline on [0, 1], with the ratios of splines.py.
#pragma once

#include "tape.hpp"

namespace lqflow {

// A map x -> y at one point, as y, y / x, (1 - y) / (1 - x) and dy/dx.
template <class T> struct Stretch {
  T y, below, above, slope;

  [[nodiscard]] Stretch then(const Stretch& next) const {
    return {next.y, below * next.below, above * next.above, slope * next.slope};
  }
  // The inverse map, given the x at which this one was taken.
  [[nodiscard]] Stretch undone(const T& x) const { return {x, 1 / below, 1 / above, 1 / slope}; }
};

constexpr Real SMALLEST_BIN = 1e-4, SMALLEST_SLOPE = 1e-4;

// Turns the 3 · bins + 1 parameters of a spline into the bin that holds a point.
//
// Only that bin's six numbers go on a tape. `pull` takes their gradients on to the parameters.
class Knots {
 public:
  enum Part : std::uint8_t { LEFT, RIGHT, BOTTOM, TOP, LEFT_SLOPE, RIGHT_SLOPE, PARTS };
  using Bin = std::array<Vec, PARTS>;

  std::vector<Vec> parameters;
  Vec number{};  // of the bin
  Bin bin{};

  explicit Knots(int bins) : parameters(3 * bins + 1), bins_(bins), shares_(2 * bins) {}

  [[nodiscard]] Mask in_first() const { return number == 0; }
  [[nodiscard]] Mask in_last() const { return number == static_cast<Real>(bins_ - 1); }

  void find(Vec point, bool inverse) {
    softmax(0), softmax(bins_);
    Vec x{}, y{}, left_slope{}, right_slope{};
    for (int k = 0; k < bins_; k++) {
      const Mask reached = k == 0 ? x == 0 : (inverse ? y : x) <= point;
      const auto keep = [&](Vec& kept, Vec now) { kept = reached ? now : kept; };
      keep(number, splat(static_cast<Real>(k)));
      keep(bin[LEFT], x), keep(bin[BOTTOM], y);
      x = k + 1 < bins_ ? x + (shares_[k] * spread() + SMALLEST_BIN) : splat(1);
      y = k + 1 < bins_ ? y + (shares_[bins_ + k] * spread() + SMALLEST_BIN) : splat(1);
      keep(bin[RIGHT], x), keep(bin[TOP], y);
      keep(left_slope, parameters[2 * bins_ + k]), keep(right_slope, parameters[2 * bins_ + k + 1]);
    }
    set_slope(0, left_slope), set_slope(1, right_slope);
    // A NaN in any parameter spoils the whole spline, as in distrax.
    Vec spoiled{};
    for (const Vec& each : parameters) spoiled += each * 0;
    bin[LEFT] += spoiled;
  }

  // The gradients of the parameters, given those of the bin.
  void pull(const Bin& of_bin, std::vector<Vec>& out) const {
    for (int side = 0; side < 2; side++) {
      // An edge sums the shares before it, and the last edge is fixed.
      const Vec lower = of_bin[2 * side], upper = in_last() ? Vec{} : of_bin[2 * side + 1];
      Vec mean{};
      for (int k = 0; k < bins_; k++) {
        const auto at = static_cast<Real>(k);
        const int j = side * bins_ + k;
        out[j] = spread() * ((at < number ? lower : Vec{}) + (at <= number ? upper : Vec{}));
        mean += out[j] * shares_[j];
      }
      for (int j = side * bins_; j < (side + 1) * bins_; j++) out[j] = (out[j] - mean) * shares_[j];
    }
    for (int k = 0; k <= bins_; k++) {
      const auto at = static_cast<Real>(k);
      out[2 * bins_ + k] = (at == number ? of_bin[LEFT_SLOPE] * rises_[0] : Vec{}) +
                           (at == number + 1 ? of_bin[RIGHT_SLOPE] * rises_[1] : Vec{});
    }
  }

 private:
  [[nodiscard]] Real spread() const { return 1 - static_cast<Real>(bins_) * SMALLEST_BIN; }

  void softmax(int first) {
    const int last = first + bins_;
    Vec largest = parameters[first], total{};
    for (int k = first; k < last; k++) largest = parameters[k] > largest ? parameters[k] : largest;
    for (int k = first; k < last; k++) total += shares_[k] = exp(parameters[k] - largest);
    const Vec inverse = 1 / total;
    for (int k = first; k < last; k++) shares_[k] *= inverse;
  }

  // A softplus, shifted so that the parameter 0 gives the slope 1.
  void set_slope(int side, Vec parameter) {
    static const auto offset = static_cast<Real>(std::log(std::expm1(1 - double{SMALLEST_SLOPE})));
    const Vec x = parameter + offset, small = exp(-abs(x)), sum = 1 + small, inverse = 1 / sum;
    const Vec log_sum = log(sum) + (small - (sum - 1)) * inverse;
    bin[LEFT_SLOPE + side] = at_least(x, 0) + log_sum + SMALLEST_SLOPE;
    rises_[side] = x < 0 ? small * inverse : inverse;
  }

  int bins_;
  std::vector<Vec> shares_;
  std::array<Vec, 2> rises_{};
};

// Rounding may leave a point just outside its bin. That moves its value, but not its derivative.
template <class T> T within_unit(const T& z) {
  return derived(at_most(at_least(value(z), 0), 1), z, splat(1));
}

// The spline or its inverse at a point of the bin, which may be the first or the last.
template <class T> Stretch<T> spline(const std::array<T, Knots::PARTS>& bin, Mask first, Mask last,
                                     const T& point, bool inverse) {
  const auto& [left, right, bottom, top, left_slope, right_slope] = bin;
  const T width = right - left, height = top - bottom, mean = height / width;
  const T bend = left_slope + right_slope - mean * 2;
  T z;
  if (inverse) {
    const T w = within_unit((point - bottom) / height), b = left_slope - bend * w, a = mean - b;
    const T c = mean * w, square = b * b + a * c * 4;
    const T root = sqrt(derived(at_least(value(square), Limits::min()), square, splat(1)));
    const Mask stable = value(b) >= 0;
    z = within_unit(select(stable, c * 2, root - b) / select(stable, b + root, a * 2));
  } else {
    z = within_unit((point - left) / width);
  }
  const T rest = 1 - z, scale = mean / (mean + bend * z * rest);
  const T from_left = (mean * z + left_slope * rest) * scale;
  const T from_right = (mean * rest + right_slope * z) * scale;
  const T x = inverse ? left + width * z : point;
  const T y = inverse ? point : bottom + width * z * from_left;
  // In the bin at an end, x or 1 - x is cancelled by hand, so that the end is an ordinary point.
  const T one = splat(1);
  const Stretch<T> stretch{
      y, select(first, from_left, y / select(first, one, x)),
      select(last, from_right, (1 - y) / select(last, one, 1 - x)),
      scale * scale * (z * (right_slope * z + mean * rest * 2) + left_slope * rest * rest)};
  return inverse ? stretch.undone(x) : stretch;
}

}  // namespace lqflow
