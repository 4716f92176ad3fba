// Weighted sums of products of links along paths, and the writing of single links.
#include <atomic>
#include <optional>
#include <thread>

#include "program.hpp"

namespace lqflow {
namespace {

// The sums of one stage are the patch of the next, and stay in lanes meanwhile.
struct Stage {
  Stencil stencil;
  Program program;
  Reals weights;
  InLanes in_lanes;

  Stage(Call& call, Code last_code)
      : stencil(call),
        program(call, stencil, last_code),
        weights(call.input(), program.weight_count, stencil.count, true) {}

  [[nodiscard]] bool has_patch() const { return stencil.sizes.size() > 1; }
};

using Stages = std::vector<Stage>;

Stages take_stages(Call& call, Code last_code) {
  Stages stages;
  for (int left = call.length(1); left > 0; left--) {
    const Stencil& own = stages.emplace_back(call, last_code).stencil;
    require(own.sizes.size() <= 2, "the lines lie in a field and a patch");
    if (stages.size() == 1) continue;
    const Stage& before = stages[stages.size() - 2];
    const std::vector<Index> sizes{before.stencil.sizes[0], before.program.sum_count * own.count};
    require(own.n == before.stencil.n && own.count == before.stencil.count && own.sizes == sizes,
            "the stages do not fit together");
  }
  return stages;
}

// Where a stage's sums or their cotangents are: in an array of the call, or else in lanes.
struct Sums {
  const Matrices* array;
  Complex* in_lanes;
  int count;

  [[nodiscard]] Complex* entries(Block block, int sum, int n) const {
    return in_lanes + (block.first / LANES * count + sum) * n * n;
  }
};

// The plan and the first inputs of the sums and of their pullback.
struct LineInputs {
  Stages stages;
  const Stencil& first = stages[0].stencil;
  Images images;
  Order sites = images.of_sites(first);
  Arrays arrays;  // the field, and any patch of the first stage

  LineInputs(Call& call, Code last_code)
      : stages(take_stages(call, last_code)), images(call, stages[0].stencil) {
    require(images.any() || stages.size() == 1, "several stages need images");
    for (Stage& stage : stages) {
      if (images.any())
        stage.in_lanes = {&sites, images.of_arrays(stage.stencil, sites), {}, {}, {}};
    }
  }

  // One that nothing reads may be empty.
  void take_arrays(Call& call) {
    std::vector<bool> read(first.sizes.size(), images.any());
    for (const Instruction& each : stages[0].program.instructions) {
      if (each.code == Code::READ) read[first.links[each.index].array] = true;
    }
    for (std::size_t k = 0; k < read.size(); k++) {
      const Buffer buffer = call.input();
      arrays.push_back(read[k] || buffer.count > 0 ? first.array(buffer, k) : nullptr);
    }
  }

  // The complex numbers in the field and in all patches.
  [[nodiscard]] Index numbers() const {
    Index found = first.reals() / 2;
    for (const Stage& stage : stages) found += stage.has_patch() ? stage.stencil.reals(1) / 2 : 0;
    return found;
  }

  // Gives each stage the field and its patch in this space, as its values or its cotangents.
  void share_out(Space space, std::vector<Complex*> InLanes::* parts) {
    Complex* field = space.take(first.reals() / 2);
    for (Stage& stage : stages) {
      stage.in_lanes.*parts = {field};
      if (stage.has_patch())
        (stage.in_lanes.*parts).push_back(space.take(stage.stencil.reals(1) / 2));
    }
  }

  [[nodiscard]] Matrices last_sums(Buffer buffer, Layout layout) const {
    return {buffer, layout, first.n, stages.back().program.sum_count, first.count};
  }

  [[nodiscard]] Sums sums(std::size_t stage, const Matrices& last,
                          std::vector<Complex*> InLanes::* parts) const {
    const int count = stages[stage].program.sum_count;
    if (stage + 1 == stages.size()) return {&last, nullptr, count};
    return {nullptr, (stages[stage + 1].in_lanes.*parts)[1], count};
  }
};

template <int N> void form(const Call& call, const Stage& stage, const Arrays& arrays, Sums sums) {
  const Stencil& stencil = stage.stencil;
  const auto make = [&] {
    return Machine<N>(stencil, stage.program, arrays, stage.in_lanes, stage.weights);
  };
  const auto work = [&](Machine<N>& machine, Block block) {
    block = machine.around.move_to(block);
    machine.run(block, [&](const Instruction& write, auto& result, const Complex* sum, auto /*b*/) {
      if (sums.array != nullptr) {
        const Block rows = sums.array->in_algebra() ? Block{block.first, block.lanes} : block;
        return sums.array->set(machine.in_slot(write.a, sum), rows, write.index);
      }
      Complex* entries = sums.entries(block, write.index, result.size());
      const int count = result.count();
      LQFLOW_UNROLL
      for (int k = 0; k < count; k++) entries[k] = sum[k];
    });
  };
  for_blocks(call, stencil.count, stage.program.products(stencil.n), make, work);
}

// The work of one thread in a pullback.
template <int N> class Puller {
 public:
  Puller(const Stage& stage, const Arrays& arrays, Sums cotangent, const Arrays& by_array,
         RealsGradient& by_weight)
      : machine_(stage.stencil, stage.program, arrays, stage.in_lanes, stage.weights),
        program_(stage.program),
        cotangent_(cotangent),
        by_array_(by_array),
        by_weight_(by_weight) {}

  // Adds a block's terms to the results, or if `holds` keeps them for `add_held`.
  LQFLOW_OUTLINE void pull(Block block, bool holds) {
    block = machine_.around.move_to(block);
    machine_.run(block, [&](const Instruction& each, auto& result, auto a, auto b) {
      const int n = result.size();
      if (each.code == Code::READ_COTANGENT) {
        if (cotangent_.array) return cotangent_.array->get_gradient(result, block, each.index);
        const Complex* entries = cotangent_.entries(block, each.index, n);
        result.fill([&](int k) { return conj(entries[k]); });
      } else if (each.code == Code::WRITE_WEIGHT) {
        const Vec gradient = each.form & LEFT_DAGGER ? trace(a, b, n).re : inner(a, b, n);
        holds ? of_weights_.push_back(gradient) : by_weight_.set(each.index, block, gradient);
      } else if (holds) {
        if (held_ == of_links_.size()) of_links_.push_back(result);
        of_links_[held_++].fill([&](int k) { return a[k]; });
      } else {
        machine_.around.template add_conjugate<N>(a, each.index, by_array_);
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
        machine_.around.template add_conjugate<N>(of_link++->data(), each.index, by_array_);
      }
    });
    of_weights_.clear();
    held_ = 0;
  }

 private:
  Machine<N> machine_;
  const Program& program_;
  Sums cotangent_;
  const Arrays& by_array_;
  RealsGradient& by_weight_;
  std::vector<Matrix<N>> of_links_;
  std::vector<Vec> of_weights_;
  std::size_t held_ = 0;
};

// Lines of different sites add to the same links. So threads compute their blocks at once, and add
// them in turn. The order of each sum is then that of a single thread.
template <class Make> void pull_all(const Call& call, const Stage& in, Make make) {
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

// (sites, weights) of each stage, the field, any patch -> the last sums, and any arrays in lanes
void line_sums(Call& call) {
  LineInputs in(call, Code::WRITE_SUM);
  in.take_arrays(call);
  const int n = in.first.n;
  const Matrices out = in.last_sums(call.output(), layout_of(call));
  if (in.images.any()) {
    in.share_out(Space::empty(call.output(), in.numbers()), &InLanes::values);
    for (Stage& stage : in.stages) find_near(call, stage.stencil, stage.in_lanes);
    const InLanes& first = in.stages[0].in_lanes;
    for (std::size_t k = 0; k < in.arrays.size(); k++) {
      into_lanes(call, n, first.arrays[k], in.arrays[k], first.values[k]);
    }
  }
  for (std::size_t k = 0; k < in.stages.size(); k++) {
    const Sums sums = in.sums(k, out, &InLanes::values);
    with_any_size(n, [&](auto size) { form<size>(call, in.stages[k], in.arrays, sums); });
  }
  // Single coordinates would be slow to scatter, so they are put in order row by row.
  if (!in.images.any() || !out.in_algebra()) return;
  const Index count = in.first.count;
  std::vector<Real> copy(count);
  for (Index k = 0; k < Index{in.stages.back().program.sum_count} * generator_count(n); k++) {
    Real* row = out.at(0, 0) + k * count;
    std::copy_n(row, count, copy.data());
    const std::int32_t* places = in.sites.places.data();
    for (Index site = 0; site < count; site++) row[site] = copy[places[site]];
  }
}

// (sites, weights) of each stage, the arrays or those in lanes that `line_sums` left, the cotangent
// -> the cotangents that the plan asks for, and space for any in lanes
void line_sums_pullback(Call& call) {
  LineInputs in(call, Code::ADD_TO_LINK);
  const int n = in.first.n;
  std::vector<Complex> for_a_copy;
  if (in.images.any()) {
    in.share_out(Space::filled(call.input(), in.numbers(), for_a_copy), &InLanes::values);
  } else {
    in.take_arrays(call);
  }
  const Matrices cotangent = in.last_sums(call.input(), layout_of(call));
  Arrays by_array(in.first.sizes.size());
  for (std::size_t k = 0; k < by_array.size(); k++) {
    by_array[k] = call.flag() ? in.first.array(call.output(), k) : nullptr;
  }
  std::vector<RealsGradient> by_weight;
  for (const Stage& stage : in.stages) {
    const bool weighted = call.flag();
    by_weight.emplace_back(weighted ? call.output() : Buffer{nullptr, REAL, 0},
                           weighted ? stage.program.weight_count : 0, in.first.count);
    for (const Instruction& each : stage.program.instructions) {
      require(each.code != Code::WRITE_SUM && (each.code != Code::WRITE_WEIGHT || weighted) &&
                  (each.code != Code::ADD_TO_LINK || in.images.any() ||
                   by_array[stage.stencil.links[each.index].array] != nullptr),
              "the program writes to an output that is not there");
    }
  }
  if (in.images.any()) {
    in.share_out(Space::empty(call.output(), in.numbers()), &InLanes::cotangents);
    for (Stage& stage : in.stages) find_near(call, stage.stencil, stage.in_lanes);
    void* all_cotangents = in.stages[0].in_lanes.cotangents[0];
    std::memset(all_cotangents, 0, 2 * in.numbers() * sizeof(Real));
  }
  call.check_taken();
  for (std::size_t k = 0; k < by_array.size() && !in.images.any(); k++) {
    if (by_array[k] != nullptr) std::memset(by_array[k], 0, in.first.reals(k) * sizeof(Real));
  }

  for (std::size_t k = in.stages.size(); k-- > 0;) {
    const Stage& stage = in.stages[k];
    const Sums sums = in.sums(k, cotangent, &InLanes::cotangents);
    with_any_size(n, [&](auto size) {
      const auto make = [&] {
        return Puller<size>(stage, in.arrays, sums, by_array, by_weight[k]);
      };
      pull_all(call, stage, make);
    });
    by_weight[k].finish();
  }
  const InLanes& first = in.stages[0].in_lanes;
  for (std::size_t k = 0; k < by_array.size() && in.images.any(); k++) {
    if (by_array[k] == nullptr) continue;
    out_of_lanes(call, n, first.arrays[k], first.cotangents[k], by_array[k]);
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
