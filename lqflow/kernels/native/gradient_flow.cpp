// Stages X <- a X + b Z, U <- exp(X) U, where Z is the part of (sum of staples) U† in the algebra.
#include "exponential.hpp"
#include "program.hpp"

namespace lqflow {
namespace {

constexpr Index MOST_LANES = 16;  // as in images.py

// The plan and the inputs. The program has a sum for each of the `links` at a site.
struct Flow {
  Stencil stencil;
  Program program;
  std::vector<int> links;
  Reals weights;
  InLanes in_lanes;
  Arrays field;
  Complex* steps = nullptr;  // X, block by block

  explicit Flow(Call& call)
      : stencil(call),
        program(call, stencil, Code::WRITE_SUM),
        weights(call.input(), program.weight_count, stencil.count, true) {
    require(stencil.sizes.size() == 1, "the staples lie in one field");
    for (int k = 0; k < program.sum_count; k++)
      links.push_back(call.number(0, stencil.last_link()));
  }

  [[nodiscard]] Complex* step(Block block, int link) const {
    return steps + (block.first / LANES * program.sum_count + link) * stencil.n * stencil.n;
  }
};

// The first stage of a step finds no X.
template <int N> void add_forces(const Call& call, const Flow& flow, Real a, Real b, bool first) {
  const int n = flow.stencil.n;
  const auto make = [&] {
    return std::tuple{
        Machine<N>(flow.stencil, flow.program, flow.field, flow.in_lanes, flow.weights),
        zero_matrix<N>(n), zero_matrix<N>(n)};
  };
  for_blocks(call, flow.stencil.count, flow.program.products(n), make, [&](auto& own, Block block) {
    Machine<N>& machine = std::get<0>(own);
    Matrix<N>&copy = std::get<1>(own), &z = std::get<2>(own);
    block = machine.around.move_to(block);
    machine.run(block, [&](const Instruction& write, auto& /*result*/, auto sum, auto /*b*/) {
      const Complex* u = machine.around.own_entries(copy, flow.links[write.index]);
      multiply_entries<RIGHT_DAGGER, N>(z.data(), sum, u, n);
      project(z);
      Complex* x = flow.step(block, write.index);
      for (int k = 0, count = z.count(); k < count; k++)
        x[k] = first ? z[k] * b : x[k] * a + z[k] * b;
    });
  });
}

template <int N> void move_links(const Call& call, const Flow& flow) {
  const int n = flow.stencil.n, count = flow.program.sum_count;
  const auto make = [&] {
    return std::tuple{Neighbourhood(flow.stencil, flow.field, flow.in_lanes), zero_matrix<N>(n),
                      zero_matrix<N>(n)};
  };
  for_blocks(call, flow.stencil.count, 6 * count, make, [&](auto& own, Block block) {
    Neighbourhood& around = std::get<0>(own);
    Matrix<N>&copy = std::get<1>(own), &m = std::get<2>(own);
    around.move_to(block);
    for (int k = 0; k < count; k++) {
      const Complex* x = flow.step(block, k);
      m.fill([&](int entry) { return x[entry]; });
      Complex* u = around.own_entries(copy, flow.links[k]);
      const Matrix<N> turn = exponential_of(m, true);
      multiply_entries<PLAIN, N>(m.data(), turn.data(), u, n);
      around.put_own(m, flow.links[k]);
    }
  });
}

}  // namespace

// sites, weights, field, (a, b) of each stage, the number of steps -> the field, and space
void gradient_flow(Call& call) {
  Flow flow(call);
  const Stencil& stencil = flow.stencil;
  const Images images(call, stencil);
  const int n = stencil.n, stages = call.number(1);
  const Real* before = stencil.array(call.input());
  const Real* numbers = checked(call.input(), REAL, Index{2} * stages);
  const int steps = *checked<std::int32_t>(call.input(), Element::INT32, 1);
  flow.field = {stencil.array(call.output())};
  const Index each = checked_product({flow.program.sum_count, n, n});
  const Index of_steps = checked_product({stencil.count + MOST_LANES, each});
  const Index of_field = images.any() ? stencil.reals() / 2 : 0;
  Space space = Space::empty(call.output(), of_steps + of_field);
  flow.steps = space.take(of_steps);

  const Order sites = images.of_sites(stencil);
  const std::vector<Arrangement> order = images.of_arrays(stencil, sites);
  if (images.any()) {
    flow.in_lanes = {&sites, order, {space.take(of_field)}, {}, {}};
    find_near(call, stencil, flow.in_lanes);
    into_lanes(call, n, order[0], before, flow.in_lanes.values[0]);
  } else {
    copy_unless_same(call, before, flow.field[0], stencil.reals());
  }
  for (Index k = 0; k < Index{steps} * stages; k++) {
    const Real* own = numbers + k % stages * 2;
    with_any_size(n, [&](auto size) {
      add_forces<size>(call, flow, own[0], own[1], k % stages == 0);
      move_links<size>(call, flow);
    });
  }
  if (images.any()) out_of_lanes(call, n, order[0], flow.in_lanes.values[0], flow.field[0]);
}

}  // namespace lqflow
