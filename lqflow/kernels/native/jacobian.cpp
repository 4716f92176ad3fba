// log det (1 + Ψ D) of one link, and a bound on ‖D‖.
#include <optional>

#include "operands.hpp"
#include "psi.hpp"

namespace lqflow {
namespace {

// The inputs of both kernels.
struct Differential {
  Call& call;
  int n = call.number(2, LARGEST_OPERATOR_N);
  Index links = call.number(1), g = generator_count(n);
  Reals x{call.input(), g, links};
  Operators d{call.input(), g, links};

  [[nodiscard]] Reals output(Index rows) const { return {call.output(), rows, links}; }
  [[nodiscard]] Operators operators() const { return {call.output(), g, links}; }
};

// J = 1 + Ψ D for one block.
template <int N> struct Jacobian {
  int g;
  Psi<N> psi;
  Coordinates<N> x{g};
  Operator<generators_for(N)> d{g}, j{g}, spare{g};

  explicit Jacobian(int n) : g(generator_count(n)), psi(n) {}

  LQFLOW_OUTLINE void form(const Differential& in, Block block) {
    for (int a = 0; a < d.size(); a++) x[a] = in.x.get(a, block);
    in.d.get(d, block);
    psi.form(x);
    multiply(j, psi.psi, d);
    j.add_diagonal(splat(1));
  }

  // (tr (DᵀD)⁸)^(1/16), or infinity where X is beyond the series. Leaves D undefined.
  Vec lipschitz_bound() {
    multiply<LEFT_DAGGER, 1>(spare, d, d);
    multiply<PLAIN, 1>(d, spare, spare);
    multiply<PLAIN, 1>(spare, d, d);
    Vec square{};
    for (const Vec& each : x) square += each * each;
    const Vec bound = sqrt(sqrt(sqrt(sqrt(dot(spare, spare)))));
    return 2 * square > RADIUS * RADIUS ? splat(Limits::infinity()) : bound;
  }
};

// Calls work(jacobian, block) for all links. It takes about so many products of operators.
template <class Work> void for_each_jacobian(const Differential& in, double products, Work work) {
  with_size_from_2(in.n, [&](auto size) {
    const auto make = [&] { return Jacobian<size>(in.n); };
    const double each = products * std::pow(static_cast<double>(in.g), 3) / 108;
    for_blocks(in.call, in.links, each, make, [&](auto& jacobian, Block block) {
      jacobian.form(in, block);
      work(jacobian, block);
    });
  });
}

}  // namespace

// x, D -> log det J, the Lipschitz bound, and if the plan asks for them Ψ and J⁻¹
void link_jacobian(Call& call) {
  const Differential in{call};
  const Reals log_det = in.output(1), lipschitz = in.output(1);
  std::optional<std::pair<Operators, Operators>> operators;
  if (call.flag()) operators = {in.operators(), in.operators()};
  for_each_jacobian(in, 7, [&](auto& own, Block block) {
    log_det.set(0, block, operators ? eliminate<true>(own.j) : eliminate<false>(own.j));
    lipschitz.set(0, block, own.lipschitz_bound());
    if (!operators) return;
    operators->first.set(own.psi.psi, block);
    operators->second.set(own.j, block);
  });
}

// x, D, the cotangent of log det J -> those of x and D
void link_jacobian_pullback(Call& call) {
  const Differential in{call};
  const Reals cotangent(call.input(), 1, in.links);
  const Reals by_x = in.output(in.g);
  const Operators by_d = in.operators();
  for_each_jacobian(in, 18, [&](auto& own, Block block) {
    auto &j = own.j, &of_j = own.spare;
    eliminate<true>(j);
    const Vec factor = cotangent.get(0, block);
    of_j.fill([&](int a, int b) { return factor * j[b][a]; });
    multiply<LEFT_DAGGER>(j, own.psi.psi, of_j);
    by_d.set(j, block);
    multiply<RIGHT_DAGGER>(j, of_j, own.d);
    const auto of_x = own.psi.pull(j);
    for (int a = 0; a < j.size(); a++) by_x.set(a, block, of_x[a]);
  });
}

}  // namespace lqflow
