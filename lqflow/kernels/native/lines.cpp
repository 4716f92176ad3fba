// Weighted sums of products of links along paths, and the writing of single links.
#include <optional>

#include "program.hpp"

namespace lqflow {
namespace {

// The plan and the inputs of the sums and of their pullback.
struct Inputs {
  Stencil stencil;
  Program program;
  Arrays arrays;
  Reals weights;

  Inputs(Call& call, Code last_code)
      : stencil(call),
        program(call, stencil, last_code),
        arrays(take_arrays(call)),
        weights(call.input(), program.weight_count, stencil.count, true) {}

  [[nodiscard]] Matrices sums(Buffer buffer, Layout layout) const {
    return {buffer, layout, stencil.n, program.sum_count, stencil.count};
  }

 private:
  // One that the program does not read may be empty.
  Arrays take_arrays(Call& call) const {
    Arrays found(stencil.sizes.size());
    std::vector<bool> read(found.size());
    for (const Instruction& each : program.instructions) {
      const bool reads = each.code == Code::READ || each.code == Code::READ_AND_MULTIPLY;
      if (reads) read[stencil.links[each.index].array] = true;
    }
    for (std::size_t k = 0; k < found.size(); k++) {
      const Buffer buffer = call.input();
      if (read[k] || buffer.count > 0) found[k] = stencil.array(buffer, k);
    }
    return found;
  }
};

}  // namespace

// sites, arrays..., weights -> sums
void line_sums(Call& call) {
  const Inputs in(call, Code::WRITE_SUM);
  const Matrices out = in.sums(call.output(), layout_of(call));
  with_any_size(in.stencil.n, [&](auto size) {
    const auto make = [&] { return Machine<size>(in.stencil, in.program, in.arrays, in.weights); };
    for_blocks(call, in.stencil.count, in.program.products(in.stencil.n), make,
               [&](auto& machine, Block block) {
                 machine.run(block, [&](const Instruction& write, auto& /*result*/, auto& sum,
                                        auto& /*b*/) { out.set(sum, block, write.index); });
               });
  });
}

// sites, arrays..., weights, cotangent -> the cotangents that the plan asks for
//
// Lines of different sites add to the same links, so this runs on one thread.
void line_sums_pullback(Call& call) {
  const Inputs in(call, Code::ADD_TO_LINK);
  const Stencil& stencil = in.stencil;
  const Matrices cotangent = in.sums(call.input(), layout_of(call));
  Arrays by_array(in.arrays.size());
  for (std::size_t k = 0; k < by_array.size(); k++) {
    by_array[k] = call.flag() ? stencil.array(call.output(), k) : nullptr;
  }
  const bool weighted = call.flag();
  RealsGradient by_weight(weighted ? call.output() : Buffer{nullptr, REAL, 0},
                          weighted ? in.program.weight_count : 0, stencil.count);
  for (const Instruction& each : in.program.instructions) {
    require(each.code != Code::WRITE_SUM && (each.code != Code::WRITE_WEIGHT || weighted) &&
                (each.code != Code::ADD_TO_LINK ||
                 by_array[stencil.links[each.index].array] != nullptr),
            "the program writes to an output that is not there");
  }
  call.check_taken();

  for (std::size_t k = 0; k < by_array.size(); k++) {
    if (by_array[k] != nullptr) std::memset(by_array[k], 0, stencil.reals(k) * sizeof(Real));
  }
  with_any_size(stencil.n, [&](auto size) {
    Machine<size> machine(stencil, in.program, in.arrays, in.weights);
    for_blocks(0, stencil.count, [&](Block block) {
      machine.run(block, [&](const Instruction& each, auto& result, auto& a, auto& b) {
        if (each.code == Code::READ_COTANGENT) {
          cotangent.get_gradient(result, block, each.index);
        } else if (each.code == Code::WRITE_WEIGHT) {
          by_weight.set(each.index, block, each.form & LEFT_DAGGER ? trace(a, b).re : inner(a, b));
        } else {
          machine.around.add_conjugate(a, each.index, by_array);
        }
      });
    });
  });
  by_weight.finish();
}

// sites, field, values -> the field with distinct links replaced, and if wanted their old values
void put_links(Call& call) {
  const Stencil stencil(call);
  require(stencil.sizes.size() == 1, "the links must lie in one field");
  const int n = stencil.n, slots = stencil.last_link() + 1;
  const Real* before = stencil.array(call.input());
  const Matrices values(call.input(), Layout::STACKED, n, slots, stencil.count);
  const Arrays field{stencil.array(call.output())};
  std::optional<Matrices> old;
  if (call.flag()) old.emplace(call.output(), Layout::STACKED, n, slots, stencil.count);
  copy_unless_same(call, before, field[0], stencil.reals());
  with_any_size(n, [&](auto size) {
    const auto make = [&] { return Neighbourhood<size>(stencil, field); };
    for_blocks(call, stencil.count, slots, make, [&](auto& around, Block block) {
      constexpr auto copy = copy_link<decltype(size)::value>;
      around.move_to(block);
      for (int k = 0; k < slots; k++) {
        const Places<Real> targets = around.targets(k, field);
        for (int lane = 0; lane < block.lanes; lane++) {
          if (old) copy(old->at(block.first + lane, k), targets[lane], n);
          copy(targets[lane], values.at(block.first + lane, k), n);
        }
      }
    });
  });
}

}  // namespace lqflow
