// Work on the matrices of one link: products, the exponential, and the return to the group.
#include "operands.hpp"
#include "series.hpp"

namespace lqflow {
namespace {

constexpr int MOST_HALVINGS = 26;  // as far as the twin reaches
constexpr int TERMS = DOUBLE ? 20 : 12;

// Halves each x until its norm is below 5/4, and says how often. Beyond all reach it gives NaN.
template <int N> Vec shrink(Matrix<N>& x, Vec& factor) {
  Vec square = inner(x, x), halvings{};
  factor = splat(1);
  for (int k = 0; any(square > Real{25.0 / 16}); k++) {
    const Mask large = square > Real{25.0 / 16};
    const Vec step = large ? splat(k < MOST_HALVINGS ? 0.5 : Limits::quiet_NaN()) : splat(1);
    factor *= step;
    square *= step * step;
    halvings += large ? splat(1) : Vec{};
  }
  if (any(halvings > 0)) x.scale(factor);
  return halvings;
}

template <int N> void choose(Matrix<N>& m, Mask mask, const Matrix<N>& other) {
  m.fill([&](int k) { return select(mask, other[k], m[k]); });
}

// Leaves x undefined.
template <int N> Matrix<N> exponential_of(Matrix<N>& x) {
  static constexpr auto terms = series<TERMS>(inverse_factorial);
  const int n = x.size();
  Vec factor;
  const Vec halvings = shrink(x, factor);
  Array<Complex, N> traces(n);
  Matrix<N> result(n), power(n);
  traces[0] = trace(x);
  if (n > 1) traces[1] = trace(x, x);
  for (int k = 2; k < n; k++) {
    k == 2 ? multiply(power, x, x) : multiply(power, result = power, x);
    traces[k] = trace(power, x);
  }
  const auto f = shortened(terms, characteristic(traces));

  // `power` is the highest one that the polynomial needs.
  result.fill([&](int k) { return n > 1 ? x[k] * f[std::min(n - 1, 1)] : Complex{}; });
  result.add_diagonal(f[0]);
  if (n > 2) result.add(power, f[n - 1]);
  for (int k = 2; k < n - 1; k++) result.add(power = product(k == 2 ? x : power, x), f[k]);
  for (Real k = 0; any(halvings > k); k++) choose(result, halvings > k, product(result, result));
  return result;
}

// exp x, and in place of y its derivative along y. Leaves x undefined.
template <int N> Matrix<N> exponential_along(Matrix<N>& x, Matrix<N>& y) {
  const int n = x.size();
  Vec factor;
  const Vec halvings = shrink(x, factor);
  y.scale(factor);
  Matrix<N> result = unit_matrix<N>(n), change = zero_matrix<N>(n), next(n);
  for (int k = TERMS - 1; k > 0; k--) {
    const Real inverse = 1 / static_cast<Real>(k);
    multiply(next, y, result);
    multiply<ADD>(next, x, change);
    change.fill([&](int e) { return next[e] * inverse; });
    multiply(next, x, result);
    result.fill([&](int e) { return next[e] * inverse; });
    result.add_diagonal({splat(1), Vec{}});
  }
  for (Real k = 0; any(halvings > k); k++) {
    multiply(next, change, result);
    multiply<ADD>(next, result, change);
    choose(change, halvings > k, next);
    choose(result, halvings > k, product(result, result));
  }
  y = change;
  return result;
}

// The start of each plan here, and the operands that follow it with their layouts.
struct Links {
  Call& call;
  int n = call.number(1, LARGEST_N);
  Index count = call.number(1);

  [[nodiscard]] Matrices input() const { return {call.input(), layout_of(call), n, 1, count}; }
  [[nodiscard]] Matrices output() const { return {call.output(), layout_of(call), n, 1, count}; }

  // Calls work(block, a, b) with two matrices to fill.
  template <class Work> void for_each(double products, Work work) const {
    with_any_size(n, [&](auto size) {
      const auto make = [&] { return std::pair{zero_matrix<size>(n), zero_matrix<size>(n)}; };
      for_blocks(call, count, products * n * n * n / 27, make,
                 [&](auto& own, Block block) { work(block, own.first, own.second); });
    });
  }
};

}  // namespace

// a, b -> a + b, for complex arrays of any shape
void add(Call& call) {
  const Buffer first = call.input();
  const Real *a = checked(first, COMPLEX, first.count),
             *b = checked(call.input(), COMPLEX, first.count);
  Real* sum = checked(call.output(), COMPLEX, first.count);
  call.check_taken();
#pragma omp simd
  for (Index k = 0; k < 2 * first.count; k++) sum[k] = a[k] + b[k];
}

// a, b -> a b, a b† or a bᵀ, or its part in the algebra; or a, b, c -> c minus that
void matrix_product(Call& call) {
  const bool subtracted = call.flag();
  const Links links{call};
  const Matrices left = links.input(), right = links.input();
  const Matrices before = subtracted ? links.input() : left, out = links.output();
  const int form = call.number(0, 2);
  const bool projected = call.flag();
  links.for_each(3, [&](Block block, auto& a, auto& b) {
    left.get(a, block);
    right.get(b, block);
    if (form == 2) b.conjugate();
    auto c = form == 0 ? product(a, b) : product<RIGHT_DAGGER>(a, b);
    if (projected) project(c);
    if (subtracted) {
      before.get(a, block);
      c.fill([&](int k) { return a[k] - c[k]; });
    }
    out.set(c, block);
  });
}

// x -> exp x, or x, u -> exp(x) u
void exponential(Call& call) {
  const bool moving = call.flag();
  const Links links{call};
  const Matrices steps = links.input(), before = moving ? links.input() : steps;
  const Matrices after = links.output();
  links.for_each(8, [&](Block block, auto& x, auto& u) {
    steps.get(x, block);
    if (!moving) return after.set(exponential_of(x), block);
    before.get(u, block);
    after.set(product(exponential_of(x), u), block);
  });
}

// x, any u, cotangent -> those of x and any u
void exponential_pullback(Call& call) {
  const bool moving = call.flag();
  const Links links{call};
  const Matrices steps = links.input(), before = moving ? links.input() : steps;
  const Matrices cotangent = links.input();
  const Matrices by_step = links.output(), by_link = moving ? links.output() : by_step;
  links.for_each(3 * TERMS, [&](Block block, auto& x, auto& gradient) {
    cotangent.get_gradient(gradient, block);
    auto y = gradient;
    if (moving) {
      before.get(x, block);
      multiply<RIGHT_DAGGER>(y, gradient, x);
    }
    // The adjoint of the derivative at x is the derivative at x†.
    steps.get(x, block);
    x.transpose();
    x.conjugate();
    const auto adjoint = exponential_along(x, y);
    by_step.set_gradient(y, block);
    if (!moving) return;
    multiply(y, adjoint, gradient);
    by_link.set_gradient(y, block);
  });
}

// x, c, u, (a, b) -> x' = a x + b (the part of c u† in the algebra), exp(x') u
void drift(Call& call) {
  const Links links{call};
  const Matrices steps = links.input(), staples = links.input(), before = links.input();
  const Real* factors = checked(call.input(), REAL, 2);
  const Matrices new_steps = links.output(), after = links.output();
  links.for_each(12, [&](Block block, auto& m, auto& u) {
    staples.get(m, block);
    before.get(u, block);
    auto x = product<RIGHT_DAGGER>(m, u);
    project(x);
    steps.get(m, block);
    x.fill([&](int k) { return m[k] * factors[0] + x[k] * factors[1]; });
    new_steps.set(x, block);
    multiply(m, exponential_of(x), u);
    after.set(m, block);
  });
}

// m -> m with orthonormal rows, and for SU(N) the determinant 1
void unitarise(Call& call) {
  const Links links{call};
  const Matrices before = links.input(), after = links.output();
  links.for_each(4, [&](Block block, auto& m, auto& /*spare*/) {
    before.get(m, block);
    orthonormalise(m, 2);
    after.set(m, block);
  });
}

}  // namespace lqflow
