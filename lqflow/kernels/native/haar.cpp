// Haar-distributed links, from the same normal numbers as `jax.random.normal` draws.
#include "operands.hpp"
#include "threefry.hpp"

namespace lqflow {
namespace {

// A smooth function on an interval, as a Chebyshev series that is fitted when it is first needed.
template <int Count> class Chebyshev {
 public:
  template <class Function> Chebyshev(double low, double high, Function function)
      : middle_(static_cast<Real>((low + high) / 2)), scale_(static_cast<Real>(4 / (high - low))) {
    std::array<long double, Count> sums{};
    for (int node = 0; node < Count; node++) {
      const long double angle = QUARTER_TURN * (2 * node + 1) / Count;
      const long double value = function((low + high + (high - low) * std::cos(angle)) / 2);
      for (int k = 0; k < Count; k++) sums[k] += value * std::cos(k * angle);
    }
    for (int k = 0; k < Count; k++)
      terms_[k] = static_cast<Real>(sums[k] * (k > 0 ? 2 : 1) / Count);
  }

  LQFLOW_INLINE Complex operator()(Complex x) const {
    const Complex twice{(x.re - middle_) * scale_, (x.im - middle_) * scale_};
    Complex sum{}, before{};
#pragma GCC unroll 32
    for (int k = Count - 1; k >= 0; k--) {
      const Complex t = k > 0 ? twice : twice * Real{0.5};
      const Complex next{t.re * sum.re + (terms_[k] - before.re),
                         t.im * sum.im + (terms_[k] - before.im)};
      before = sum, sum = next;
    }
    return sum;
  }

 private:
  Real middle_, scale_;
  std::array<Real, Count> terms_{};
};

// erfinv(x) / x as a function of w = -log(1 - x²), by bisection.
long double exact_ratio(long double w) {
  const long double x = std::sqrt(-std::expm1(-w)), rest = std::exp(-w) / (1 + x);
  long double low = 0, high = 8;
  for (int k = 0; k < 80; k++) {
    const long double middle = (low + high) / 2;
    ((x < 0.5 ? std::erf(middle) < x : std::erfc(middle) > rest) ? low : high) = middle;
  }
  return low / x;
}

// Of both parts. The variables w and √w are those of Giles, "Approximating the erfinv function".
Complex inverse_erf(Complex x) {
  constexpr Real split = 6.25;
  static const Chebyshev<(DOUBLE ? 26 : 12)> centre(0, split, exact_ratio);
  static const Chebyshev<(DOUBLE ? 36 : 18)> tail(2.5, 6.1,
                                                  [](auto s) { return exact_ratio(s * s); });
  const Complex w{-log((1 - x.re) * (1 + x.re)), -log((1 - x.im) * (1 + x.im))};
  Complex ratio = centre(w);
  if (any((w.re > split) | (w.im > split))) {
    const Complex far = tail({sqrt(w.re), sqrt(w.im)});
    ratio = {w.re > split ? far.re : ratio.re, w.im > split ? far.im : ratio.im};
  }
  return {ratio.re * x.re, ratio.im * x.im};
}

}  // namespace

// key -> links
void haar(Call& call) {
  const int n = call.number(1, LARGEST_N);
  const Index count = call.number(1);
  const auto* words = checked<std::uint32_t>(call.input(), Element::INT32, 2);
  const Matrices out(call.output(), Layout::ROWS, n, 1, count);
  require(count * n * n + LANES < UINT32_MAX, "there are too many links");
  const Key key{words[0], words[1]}, real = key.child(0), imaginary = key.child(1);
  const auto centred = [](Vec u) { return 2 * u - (1 - Limits::epsilon() / 2); };
  with_any_size(n, [&](auto size) {
    // In SU(2) and SU(3), the last row follows from the others.
    const int drawn = size > 1 ? n * (n - 1) : n * n;
    const auto make = [&] { return zero_matrix<size>(n); };
    for_blocks(call, count, 2 * drawn, make, [&](auto& m, Block block) {
      for (int k = 0; k < drawn; k += 2) {
        const Index start = k * count + block.first;
        const auto [a, c] = real.uniforms(start, start + count);
        const auto [b, d] = imaginary.uniforms(start, start + count);
        m[k] = inverse_erf({centred(a), centred(b)});
        if (size != 1 && k + 1 < drawn) m[k + 1] = inverse_erf({centred(c), centred(d)});
      }
      for (int k = drawn; k < n * n; k++) m[k] = Complex{};
      // The spare lanes are written to the place of the last link, so they must repeat it.
      for (int lane = block.lanes; lane < LANES; lane++) {
        for (int k = 0; k < drawn; k++) {
          m[k].re[lane] = m[k].re[lane - 1], m[k].im[lane] = m[k].im[lane - 1];
        }
      }
      orthonormalise(m, 2);
      out.set(m, block);
    });
  });
}

}  // namespace lqflow
