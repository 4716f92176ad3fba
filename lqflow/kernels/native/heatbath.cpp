// Sweeps of the heatbath and of overrelaxation: Cabibbo-Marinari for SU(N).
#include <deque>

#include "program.hpp"
#include "von_mises_fisher.hpp"

namespace lqflow {
namespace {

// Links that share no loop. The staples of each are the factor times the program's one sum.
struct Colour {
  Stencil stencil;
  Program program;
  int link;
  Reals weights;
  Order sites;
  InLanes in_lanes;

  explicit Colour(Call& call)
      : stencil(call),
        program(call, stencil, Code::WRITE_SUM),
        link(call.number(0, stencil.last_link())),
        weights(call.input(), program.weight_count, stencil.count, true) {
    require(stencil.sizes.size() == 1 && program.sum_count == 1,
            "the staples are one sum in one field");
    require(3 * stencil.count + LANES < UINT32_MAX, "there are too many links");
  }
};

// What one sweep does to one colour. Without keys it reflects the links.
struct Update {
  Real factor;
  std::vector<Keys> keys;
  bool restores_group;
};

// The entry (i, j) of u staples†.
template <int N>
LQFLOW_INLINE Complex row_product(const Complex* u, const Matrix<N>& staples, int i, int j) {
  const int n = staples.size();
  Complex sum{};
  LQFLOW_UNROLL_N
  for (int k = 0; k < n; k++) add_product<false, true>(sum, u[i * n + k], staples(j, k));
  return sum;
}

// Updates the links of one colour, a batch of blocks at a time.
template <int N> class Updater {
 public:
  Updater(const Colour& colour, const Arrays& field, Update update)
      : colour_(colour),
        field_(field),
        update_(std::move(update)),
        machine_(colour.stencil, colour.program, field, colour.in_lanes, colour.weights),
        sphere_(colour.stencil.n == 1, colour.stencil.count),
        staples_(BATCH, zero_matrix<N>(colour.stencil.n)),
        copies_(staples_) {}

  void add(Block block) {
    Neighbourhood& around = machine_.around;
    block = around.move_to(block);
    machine_.run(block, [&](const Instruction&, auto& /*result*/, const Complex* sum, auto /*b*/) {
      staples_[blocks_].fill([&](int k) { return sum[k]; });
    });
    links_[blocks_] = around.own_entries(copies_[blocks_], colour_.link);
    if (!around.has_images()) targets_[blocks_] = around.targets(colour_.link, field_);
    for (int lane = 0; lane < LANES && !update_.keys.empty(); lane++) {
      numbers_[blocks_ * LANES + lane] = block.link(lane);
    }
    if (++blocks_ == BATCH) finish();
  }

  LQFLOW_OUTLINE void finish() {
    const int n = staples_[0].size();
    Keys* keys = update_.keys.empty() ? nullptr : update_.keys.data();
    if (N == 1) rotate(0, 0, keys);
    for (int i = 0; i < n; i++) {
      for (int j = i + 1; j < n; j++) rotate(i, j, keys != nullptr ? keys++ : nullptr);
    }
    for (int b = 0; b < blocks_; b++) {
      Matrix<N>& u = copies_[b];
      const bool is_copy = links_[b] == u.data();
      if (update_.restores_group) {
        if (!is_copy) u.fill([&](int k) { return links_[b][k]; });
        orthonormalise(u, 1);
        if (!is_copy) std::copy_n(u.data(), u.count(), links_[b]);
      }
      if (is_copy) scatter(targets_[b], u);
    }
    blocks_ = 0;
  }

 private:
  // In the subgroup of the rows i and j: by an element r with the density exp(Re (r · row)_00).
  LQFLOW_INLINE void rotate(int i, int j, Keys* keys) {
    const int n = staples_[0].size(), blocks = blocks_;
    PerBlock<Row> back, drawn;
    PerBlock<Vec> scales{};
    for (int b = 0; b < blocks; b++) {
      const auto w = [&](int k, int l) { return row_product(links_[b], staples_[b], k, l); };
      const Row unscaled =
          N == 1 ? Row{w(0, 0), Complex{}} : Row{w(i, i) + conj(w(j, j)), w(i, j) - conj(w(j, i))};
      const Row row{unscaled.first * update_.factor, unscaled.second * update_.factor};
      scales[b] = squared(row.first) + squared(row.second);
      back[b] = {select(scales[b] == 0, {splat(1), Vec{}}, conj(row.first)), -row.second};
    }
    if (keys != nullptr) {
      for (int b = 0; b < blocks; b++) scales[b] = sqrt(scales[b]);
      sphere_.draw(*keys, scales, numbers_, blocks, drawn);
    }
    for (int b = 0; b < blocks; b++) {
      const Row &p = keys != nullptr ? drawn[b] : back[b], &q = back[b];
      const Vec factor = scales[b] == 0 ? splat(1) : 1 / scales[b];
      Row r{p.first * q.first, p.first * q.second};
      add_product<false, true>(r.first, -p.second, q.second);
      add_product<false, true>(r.second, p.second, q.first);
      back[b] = {r.first * factor, r.second * factor};
    }
    for (int b = 0; b < blocks; b++) {
      const Row r{back[b].first, back[b].second};  // a copy, which no store below can change
      Complex *upper = links_[b] + i * n, *lower = links_[b] + j * n;
      LQFLOW_UNROLL_N
      for (int k = 0; k < n; k++) {
        Complex top = r.first * upper[k], bottom{};
        if (N != 1) {
          add_product(top, r.second, lower[k]);
          add_product<true>(bottom, r.first, lower[k]);
          add_product<true>(bottom, -r.second, upper[k]);
          lower[k] = bottom;
        }
        upper[k] = top;
      }
    }
  }

  const Colour& colour_;
  const Arrays& field_;
  Update update_;
  Machine<N> machine_;
  VonMisesFisher sphere_;
  std::vector<Matrix<N>> staples_, copies_;
  PerBlock<Complex*> links_{};
  PerBlock<Places<Real>> targets_{};
  Counters numbers_{};
  int blocks_ = 0;
};

// Numbers of chunks of a colour's sites.
using Chunks = std::vector<Index>;

void update_chunks(const Call& call, const Colour& colour, const Chunks& chunks,
                   const Arrays& field, const Update& update) {
  if (chunks.empty()) return;
  const Index count = colour.stencil.count;
  with_any_size(colour.stencil.n, [&](auto size) {
    const auto make = [&] { return Updater<size>(colour, field, update); };
    const double products = colour.program.products(colour.stencil.n) + 5;
    const auto work = [&](auto& updater, Block listed) {
      if (listed.first % CHUNK != 0) return;
      const Index first = chunks[listed.first / CHUNK] * CHUNK;
      for_blocks(first, std::min(first + CHUNK, count), [&](Block block) { updater.add(block); });
      updater.finish();
    };
    for_blocks(call, static_cast<Index>(chunks.size()) * CHUNK, products, make, work);
  });
}

// Each colour reads the whole field, and a large one comes from the memory. So two colours take
// turns: the second follows the first as closely as it can, and finds its links in the cache.
using Turns = std::vector<std::array<Chunks, 2>>;

Index turn_count(const Call& call, const Colour& colour) {
  constexpr Index bytes_in_a_turn = 1 << 21, fewest_turns = 4, chunks_for_a_thread = 2;
  const Index chunks = chunk_count(colour.stencil.count);
  const Index threads = call.helpers(chunks, Limits::max()) + 1;
  const Index turns = std::min(colour.stencil.reals() * Index{sizeof(Real)} / bytes_in_a_turn,
                               chunks / (chunks_for_a_thread * threads));
  return colour.in_lanes.sites != nullptr && turns >= fewest_turns ? turns : 1;
}

// Calls work(chunk, a matrix in lanes, whether it is written) for all links that a colour uses.
template <class Work> void for_each_link(const Colour& colour, Work work) {
  const auto links = static_cast<Index>(colour.stencil.links.size());
  for (Index block = 0; block < colour.stencil.count / LANES; block++) {
    for (Index link = 0; link < links; link++) {
      const std::uint32_t place = colour.in_lanes.near[block * links + link];
      work(block * LANES / CHUNK, place / LANES, link == colour.link);
    }
  }
}

// The result is that of all the first colour and then all of any second.
Turns turns_of(const Call& call, const Colour& first, const Colour* second) {
  const Index count = turn_count(call, first), chunks = chunk_count(first.stencil.count);
  const auto turn_of = [&](Index chunk) { return static_cast<int>(chunk * count / chunks); };
  Turns turns(count);
  for (Index chunk = 0; chunk < chunks; chunk++) turns[turn_of(chunk)][0].push_back(chunk);
  if (second == nullptr) return turns;
  std::vector<int> earliest(chunk_count(second->stencil.count));
  if (count > 1) {
    std::vector<int> last_used(first.stencil.sizes[0] / LANES), written = last_used;
    for_each_link(first, [&](Index chunk, Index matrix, bool writes) {
      last_used[matrix] = turn_of(chunk);
      if (writes) written[matrix] = last_used[matrix];
    });
    for_each_link(*second, [&](Index chunk, Index matrix, bool writes) {
      earliest[chunk] = std::max(earliest[chunk], (writes ? last_used : written)[matrix]);
    });
  }
  for (Index chunk = 0; chunk < static_cast<Index>(earliest.size()); chunk++) {
    turns[earliest[chunk]][1].push_back(chunk);
  }
  return turns;
}

}  // namespace

// (sites, weights) of each colour, field, factor, key -> the field, and space for any images
//
// The first sweep of each period is a heatbath. The last one removes what rounding has added.
void heatbath(Call& call) {
  std::deque<Colour> colours;
  for (int left = call.length(1); left > 0; left--) colours.emplace_back(call);
  const Stencil& first = colours[0].stencil;
  const Images images(call, first);
  const int n = first.n, period = call.number(1);
  const Real* before = first.array(call.input());
  const Real factor = *checked(call.input(), REAL, 1);
  // The key, and the number of sweeps.
  const auto* words = checked<std::uint32_t>(call.input(), Element::INT32, 3);
  const Arrays field{first.array(call.output())};
  Complex* in_lanes = nullptr;
  if (images.any()) in_lanes = Space::empty(call.output(), first.reals() / 2).take(0);
  const std::vector<Arrangement> order = images.of_arrays(first, colours[0].sites);
  for (Colour& colour : colours) {
    require(colour.stencil.n == n && colour.stencil.sizes == first.sizes, "the fields differ");
    colour.sites = images.of_sites(colour.stencil);
    if (!images.any()) continue;
    colour.in_lanes = {&colour.sites, order, {in_lanes}, {}, {}};
    find_near(call, colour.stencil, colour.in_lanes);
  }

  if (images.any()) {
    into_lanes(call, n, order[0], before, in_lanes);
  } else {
    copy_unless_same(call, before, field[0], first.reals());
  }
  std::vector<Turns> pairs;
  for (std::size_t c = 0; c < colours.size(); c += 2) {
    pairs.push_back(turns_of(call, colours[c], c + 1 < colours.size() ? &colours[c + 1] : nullptr));
  }
  const int subgroups = std::max(n * (n - 1) / 2, 1);
  for (std::uint32_t sweep = 0, step = 0; sweep < words[2]; sweep++) {
    std::vector<Update> updates(colours.size(), {factor, {}, (sweep + 1) % period == 0});
    for (Update& update : updates) {
      const Key key = Key{words[0], words[1]}.child(step++);
      for (int k = 0; sweep % period == 0 && k < subgroups; k++) {
        update.keys.emplace_back(n == 1 ? key : key.child(k));
      }
    }
    for (std::size_t pair = 0; pair < pairs.size(); pair++) {
      for (const auto& turn : pairs[pair]) {
        for (std::size_t c = 2 * pair; c < std::min(2 * pair + 2, colours.size()); c++) {
          update_chunks(call, colours[c], turn[c % 2], field, updates[c]);
        }
      }
    }
  }
  if (images.any()) out_of_lanes(call, n, order[0], in_lanes, field[0]);
}

}  // namespace lqflow
