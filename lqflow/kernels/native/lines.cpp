// Weighted sums of products of links along paths, and the writing of single links.
#include <atomic>
#include <optional>
#include <thread>

#include "program.hpp"

namespace lqflow {
namespace {

// The plan and the inputs of the sums and of their pullback.
struct Inputs {
  Stencil stencil;
  Program program;
  Arrays arrays;
  Reals weights;
  Images images;
  Order sites;
  std::vector<Order> orders;

  Inputs(Call& call, Code last_code)
      : stencil(call),
        program(call, stencil, last_code),
        arrays(take_arrays(call)),
        weights(call.input(), program.weight_count, stencil.count, true),
        images(call, stencil),
        sites(images.of_sites(stencil)),
        orders(images.of_arrays(stencil, sites)) {}

  // Takes the last output for any images: of the arrays, and of these cotangents of them.
  [[nodiscard]] InLanes in_lanes(Call& call, const Arrays& cotangents) const {
    if (!images.any()) return {};
    Index numbers = 0;
    for (const Arrays* each : {&arrays, &cotangents}) {
      for (std::size_t k = 0; k < each->size(); k++) {
        if ((*each)[k] != nullptr) numbers += stencil.reals(k) / 2;
      }
    }
    Space space(call.output(), numbers);
    const auto parts = [&](const Arrays& each) {
      std::vector<Complex*> found(each.size());
      for (std::size_t k = 0; k < each.size(); k++) {
        if (each[k] != nullptr) found[k] = space.take(stencil.reals(k) / 2);
      }
      return found;
    };
    InLanes found{&sites, orders.data(), parts(arrays), parts(cotangents), {}};
    find_near(call, stencil, found);
    for (std::size_t k = 0; k < arrays.size(); k++) {
      if (arrays[k] != nullptr) into_lanes(call, stencil.n, orders[k], arrays[k], found.values[k]);
    }
    return found;
  }

  [[nodiscard]] Matrices sums(Buffer buffer, Layout layout) const {
    return {buffer, layout, stencil.n, program.sum_count, stencil.count};
  }

 private:
  // One that the program does not read may be empty.
  Arrays take_arrays(Call& call) const {
    Arrays found(stencil.sizes.size());
    std::vector<bool> read(found.size());
    for (const Instruction& each : program.instructions) {
      if (each.code == Code::READ) read[stencil.links[each.index].array] = true;
    }
    for (std::size_t k = 0; k < found.size(); k++) {
      const Buffer buffer = call.input();
      if (read[k] || buffer.count > 0) found[k] = stencil.array(buffer, k);
    }
    return found;
  }
};

// The work of one thread in a pullback.
template <int N> class Puller {
 public:
  Puller(const Inputs& in, const InLanes& in_lanes, const Matrices& cotangent,
         const Arrays& by_array, RealsGradient& by_weight)
      : machine_(in.stencil, in.program, in.arrays, in_lanes, in.weights),
        program_(in.program),
        cotangent_(cotangent),
        by_array_(by_array),
        by_weight_(by_weight) {}

  // Adds a block's terms to the results, or if `holds` keeps them for `add_held`.
  LQFLOW_OUTLINE void pull(Block block, bool holds) {
    block = machine_.around.move_to(block);
    machine_.run(block, [&](const Instruction& each, auto& result, auto& a, auto& b) {
      if (each.code == Code::READ_COTANGENT) {
        cotangent_.get_gradient(result, block, each.index);
      } else if (each.code == Code::WRITE_WEIGHT) {
        const Vec gradient = each.form & LEFT_DAGGER ? trace(a, b).re : inner(a, b);
        holds ? of_weights_.push_back(gradient) : by_weight_.set(each.index, block, gradient);
      } else if (holds) {
        if (held_ == of_links_.size()) of_links_.push_back(a);
        of_links_[held_++].fill([&](int k) { return a[k]; });
      } else {
        machine_.around.add_conjugate(a, each.index, by_array_);
      }
    });
  }

  // Those of the blocks of the sites from `first` up to `last`.
  void add_held(Index first, Index last) {
    Matrix<N>* of_link = of_links_.data();
    const Vec* of_weight = of_weights_.data();
    for_blocks(first, last, [&](Block block) {
      block = machine_.around.move_to(block);
      for (const Instruction& each : program_.instructions) {
        if (each.code == Code::WRITE_WEIGHT) by_weight_.set(each.index, block, *of_weight++);
        if (each.code != Code::ADD_TO_LINK) continue;
        machine_.around.add_conjugate(*of_link++, each.index, by_array_);
      }
    });
    of_weights_.clear();
    held_ = 0;
  }

 private:
  Machine<N> machine_;
  const Program& program_;
  const Matrices& cotangent_;
  const Arrays& by_array_;
  RealsGradient& by_weight_;
  std::vector<Matrix<N>> of_links_;
  std::vector<Vec> of_weights_;
  std::size_t held_ = 0;
};

// Lines of different sites add to the same links. So threads compute their blocks at once, and add
// them in turn. The order of each sum is then that of a single thread.
template <class Make> void pull_all(const Call& call, const Inputs& in, Make make) {
  constexpr Index sites = Index{8} * LANES;
  const Index count = in.stencil.count, tasks = (count + sites - 1) / sites;
  // Only products can be shared, since the additions take turns.
  const std::vector<Instruction>& all = in.program.instructions;
  const auto is_product = [](const Instruction& each) { return each.code == Code::MULTIPLY; };
  const Index products = std::count_if(all.begin(), all.end(), is_product) * count;
  const double nanoseconds = static_cast<double>(products) * std::pow(in.stencil.n, 3) / LANES;
  const bool shared = call.helpers(tasks, nanoseconds) > 0;
  constexpr Index failed = INT64_MAX / 2;
  std::atomic<Index> turn{0};
  call.share(tasks, nanoseconds, [&](Index task, const Call::Next& next) {
    try {
      auto puller = make();
      do {
        const Index first = task * sites, last = std::min(first + sites, count);
        for_blocks(first, last, [&](Block block) { puller.pull(block, shared); });
        while (turn < task) std::this_thread::yield();
        if (shared && turn == task) puller.add_held(first, last);
        turn++;
      } while (next(task));
    } catch (...) {
      turn = failed;  // so that no thread waits for ever
      throw;
    }
  });
}

}  // namespace

// sites, arrays..., weights -> sums, and space for any images
void line_sums(Call& call) {
  const Inputs in(call, Code::WRITE_SUM);
  const Matrices out = in.sums(call.output(), layout_of(call));
  const InLanes in_lanes = in.in_lanes(call, {});
  with_any_size(in.stencil.n, [&](auto size) {
    const auto make = [&] {
      return Machine<size>(in.stencil, in.program, in.arrays, in_lanes, in.weights);
    };
    for_blocks(call, in.stencil.count, in.program.products(in.stencil.n), make,
               [&](auto& machine, Block block) {
                 block = machine.around.move_to(block);
                 const Block rows = out.in_algebra() ? Block{block.first, block.lanes} : block;
                 machine.run(block, [&](const Instruction& write, auto& /*result*/, auto& sum,
                                        auto& /*b*/) { out.set(sum, rows, write.index); });
               });
  });
  // Single coordinates would be slow to scatter, so they are put in order row by row.
  if (!in.images.any() || !out.in_algebra()) return;
  const Index count = in.stencil.count;
  std::vector<Real> copy(count);
  for (Index k = 0; k < Index{in.program.sum_count} * generator_count(in.stencil.n); k++) {
    Real* row = out.at(0, 0) + k * count;
    std::copy_n(row, count, copy.data());
    for (Index site = 0; site < count; site++) row[site] = copy[in.sites.places[site]];
  }
}

// sites, arrays..., weights, cotangent -> the cotangents that the plan asks for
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
  const InLanes in_lanes = in.in_lanes(call, by_array);
  call.check_taken();

  for (std::size_t k = 0; k < by_array.size(); k++) {
    if (by_array[k] == nullptr) continue;
    void* sums = in.images.any() ? static_cast<void*>(in_lanes.cotangents[k]) : by_array[k];
    std::memset(sums, 0, stencil.reals(k) * sizeof(Real));
  }
  with_any_size(stencil.n, [&](auto size) {
    pull_all(call, in, [&] { return Puller<size>(in, in_lanes, cotangent, by_array, by_weight); });
  });
  by_weight.finish();
  for (std::size_t k = 0; k < by_array.size(); k++) {
    if (by_array[k] == nullptr || !in.images.any()) continue;
    out_of_lanes(call, stencil.n, in.orders[k], in_lanes.cotangents[k], by_array[k]);
  }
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
  const InLanes none;
  with_any_size(n, [&](auto size) {
    const auto make = [&] { return Neighbourhood(stencil, field, none); };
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
