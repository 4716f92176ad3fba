// A link V after a step along the sum Σ of its staples, to second order in a = Σ V†:
//   V' = (1 + c₅ tr a) Σ + (1 + c₀ + c₁ tr a + c₂ tr a†) V + c₃ a† V + c₄ a Σ.
#include "operands.hpp"

namespace lqflow {
namespace {

constexpr int TERMS = 6;

// The plan and the inputs of both kernels. Each slot has weights of its own.
struct SmearingInputs {
  Call& call;
  int n = call.number(1, LARGEST_N);
  Index slots = call.number(1, 1 << 16), count = call.number(1);
  Matrices sums{call.input(), Layout::STACKED, n, slots, count};
  Matrices links{call.input(), Layout::STACKED, n, slots, count};
  Reals weights{call.input(), slots* TERMS, count, true};

  [[nodiscard]] Matrices stack(Buffer buffer) const {
    return {buffer, Layout::STACKED, n, slots, count};
  }
};

template <int N> struct Step {
  Matrix<N> sum, link, a, first, second, third;
  std::array<Vec, TERMS> c{};
  Complex t{}, on_sum{}, on_link{};

  explicit Step(int n) : sum(n), link(n), a(n), first(n), second(n), third(n) {}

  void read(const SmearingInputs& in, Block block, Index slot) {
    in.sums.get(sum, block, slot);
    in.links.get(link, block, slot);
    for (int k = 0; k < TERMS; k++) c[k] = in.weights.get(slot * TERMS + k, block);
    multiply<RIGHT_DAGGER>(a, sum, link);
    t = trace(a);
    on_sum = t * c[5] + Real{1};
    on_link = t * c[1] + conj(t) * c[2] + Complex{c[0] + Real{1}, Vec{}};
  }
};

// Calls work(step, block, slot) for each link.
template <class Work> void for_each_step(const SmearingInputs& in, double products, Work work) {
  with_any_size(in.n, [&](auto size) {
    const auto make = [&] { return Step<size>(in.n); };
    const double each = products * static_cast<double>(in.slots) * in.n * in.n * in.n / 27;
    for_blocks(in.call, in.count, each, make, [&](auto& step, Block block) {
      for (Index slot = 0; slot < in.slots; slot++) {
        step.read(in, block, slot);
        work(step, block, slot);
      }
    });
  });
}

template <int N> Complex overlap(const Matrix<N>& a, const Matrix<N>& b) {
  Complex sum{};
  for (int k = 0; k < a.count(); k++) add_product<true>(sum, a[k], b[k]);
  return sum;
}

}  // namespace

// sums, links, weights -> the new links
void smearing_step(Call& call) {
  const SmearingInputs in{call};
  const Matrices out = in.stack(call.output());
  for_each_step(in, 6, [&](auto& s, Block block, Index slot) {
    multiply<LEFT_DAGGER>(s.first, s.a, s.link);
    multiply(s.second, s.a, s.sum);
    s.first.scale(s.c[3]);
    s.first.add(s.second, s.c[4]);
    s.first.add(s.sum, s.on_sum);
    s.first.add(s.link, s.on_link);
    out.set(s.first, block, slot);
  });
}

// sums, links, weights, the cotangent of the new links -> those of the first three
void smearing_step_pullback(Call& call) {
  const SmearingInputs in{call};
  const Matrices of_out = in.stack(call.input());
  const Matrices by_sum = in.stack(call.output()), by_link = in.stack(call.output());
  RealsGradient by_weight(call.output(), in.slots * TERMS, in.count);
  for_each_step(in, 12, [&](auto& s, Block block, Index slot) {
    auto &g = s.first, &of_a = s.second, &part = s.third;
    of_out.get_gradient(g, block, slot);
    const Complex of_on_sum = overlap(s.sum, g), of_on_link = overlap(s.link, g);
    multiply<RIGHT_DAGGER>(of_a, s.link, g);
    multiply<RIGHT_DAGGER>(part, g, s.sum);
    const std::array<Vec, TERMS> of_c = {
        of_on_link.re,    inner(of_on_link, s.t), inner(of_on_link, conj(s.t)),
        inner(of_a, s.a), inner(part, s.a),       inner(of_on_sum, s.t)};
    for (int k = 0; k < TERMS; k++) by_weight.set(slot * TERMS + k, block, of_c[k]);
    of_a.scale(s.c[3]);
    of_a.add(part, s.c[4]);
    of_a.add_diagonal(of_on_sum * s.c[5] + of_on_link * s.c[1] + conj(of_on_link) * s.c[2]);

    multiply<LEFT_DAGGER>(part, s.a, g);
    part.scale(s.c[4]);
    part.add(g, conj(s.on_sum));
    multiply<ADD>(part, of_a, s.link);
    by_sum.set_gradient(part, block, slot);

    multiply(part, s.a, g);
    part.scale(s.c[3]);
    part.add(g, conj(s.on_link));
    multiply<LEFT_DAGGER | ADD>(part, of_a, s.sum);
    by_link.set_gradient(part, block, slot);
  });
  by_weight.finish();
}

}  // namespace lqflow
