// Work on the matrices of one link: products, the exponential, and the return to the group.
#include "exponential.hpp"
#include "operands.hpp"

namespace lqflow {
namespace {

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
    if (!moving) return after.set(exponential_of(x, steps.in_algebra()), block);
    before.get(u, block);
    after.set(product(exponential_of(x, steps.in_algebra()), u), block);
  });
}

// x, any u, cotangent -> those of x and any u
void exponential_pullback(Call& call) {
  const bool moving = call.flag();
  const Links links{call};
  const Matrices steps = links.input(), before = moving ? links.input() : steps;
  const Matrices cotangent = links.input();
  const Matrices by_step = links.output(), by_link = moving ? links.output() : by_step;
  links.for_each(3 * EXP_TERMS, [&](Block block, auto& x, auto& gradient) {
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
