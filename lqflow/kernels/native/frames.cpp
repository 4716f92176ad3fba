// A batch of fields, rotated and translated in place.
#include "operands.hpp"

namespace lqflow {
namespace {

// Axis μ of the view is axis (μ + rotation) % d of the lattice.
struct Move {
  int rotation = 0;
  std::vector<int> extents, origin;  // both along the axes of the view
  Index volume = 1;

  Move(Call& call, int dims) : rotation(call.number(0, dims - 1)) {
    for (int axis = 0; axis < dims; axis++) {
      extents.push_back(call.number(1));
      origin.push_back(call.number(0, extents.back() - 1));
      volume *= extents.back();
      require(volume <= INT32_MAX, "the lattice is too large");
    }
  }

  // For each site of the view, its number in the lattice.
  [[nodiscard]] std::vector<int> sources() const {
    const int dims = static_cast<int>(extents.size());
    std::vector<int> strides(dims), found(volume);
    for (int axis = dims - 1, stride = 1; axis >= 0; axis--) {
      const int seen = (axis - rotation + dims) % dims;
      strides[seen] = stride;
      stride *= extents[seen];
    }
    for (Index axis = dims - 1, known = 1; axis >= 0; known *= extents[axis--]) {
      for (Index x = extents[axis] - 1; x >= 0; x--) {
        const int start = static_cast<int>((x + origin[axis]) % extents[axis]) * strides[axis];
        for (Index k = 0; k < known; k++) found[x * known + k] = found[k] + start;
      }
    }
    return found;
  }
};

// All sites, such that each takes its links from the next one in its cycle.
struct Cycles {
  std::vector<int> sites, ends;

  explicit Cycles(std::vector<int> sources) {
    sites.reserve(sources.size());
    for (int first = 0; first < static_cast<int>(sources.size()); first++) {
      if (sources[first] < 0) continue;
      for (int site = first; sources[site] >= 0; site = std::exchange(sources[site], -1)) {
        sites.push_back(site);
      }
      ends.push_back(static_cast<int>(sites.size()));
    }
  }
};

// The cycles are shared out in parts of about so many sites.
constexpr Index PART = 256;

template <int N> void permute(Real* field, const Cycles& cycles, Index part, Index parts, int n,
                              int dims, int rotation) {
  constexpr std::size_t ahead = 4;
  const Index link = Index{2} * n * n, size = dims * link;
  const auto at = [&](std::size_t k) { return field + cycles.sites[k] * size; };
  const auto turn = [&](Real* to, const Real* from) {
    for (int mu = rotation; mu < rotation + dims; mu++, to += link) {
      copy_link<N>(to, from + (mu < dims ? mu : mu - dims) * link, n);
    }
  };
  std::vector<Real> first(size);
  const auto count = static_cast<Index>(cycles.ends.size());
  for (Index cycle = part * count / parts; cycle < (part + 1) * count / parts; cycle++) {
    std::size_t k = cycle > 0 ? cycles.ends[cycle - 1] : 0;
    const std::size_t end = cycles.ends[cycle];
    std::copy_n(at(k), size, first.data());
    for (; k < end; k++) {
      const Real* later = at(std::min(k + ahead, cycles.sites.size() - 1));
      for (Index r = 0; r < size; r += 64 / sizeof(Real)) __builtin_prefetch(later + r, 1);
      turn(at(k), k + 1 < end ? at(k + 1) : first.data());
    }
  }
}

}  // namespace

// fields, the number of a move -> the fields in that view
void reframe(Call& call) {
  const int n = call.number(1, LARGEST_N), dims = call.length(1);
  const Index fields = call.number(1);
  std::vector<Move> moves;
  for (int left = call.length(1); left > 0; left--) moves.emplace_back(call, dims);
  const Buffer before = call.input();
  const auto which = *checked<std::uint32_t>(call.input(), Element::INT32, 1);
  require(which < moves.size(), "there is no such move");
  const Move& move = moves[which];
  const Index count = checked_product({fields, move.volume, dims, n, n}), each = 2 * count / fields;
  Real* data = checked(call.output(), COMPLEX, count);
  copy_unless_same(call, checked(before, COMPLEX, count), data, 2 * count);

  const Cycles cycles(move.sources());
  const Index parts = (move.volume + PART - 1) / PART;
  with_any_size(n, [&](auto size) {
    call.share(fields * parts, static_cast<double>(count), [&](Index task, const Call::Next& next) {
      do {
        permute<size>(data + task / parts * each, cycles, task % parts, parts, n, dims,
                      move.rotation);
      } while (next(task));
    });
  });
}

}  // namespace lqflow
