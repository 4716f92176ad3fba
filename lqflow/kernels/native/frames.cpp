// A batch of fields, rotated and translated.
#include "operands.hpp"

namespace lqflow {
namespace {

// Axis μ of the view is axis (μ + rotation) % d of the lattice.
struct Move {
  int rotation = 0;
  std::vector<int> extents, origin;  // both along the axes of the view
};

}  // namespace

// field, the number of a move -> the field in that view
void reframe(Call& call) {
  const int n = call.number(1, LARGEST_N), dims = call.length(1);
  const Index fields = call.number(1), link = Index{2} * n * n;
  std::vector<Move> moves(call.length(1));
  for (Move& move : moves) {
    move.rotation = call.number(0, dims - 1);
    for (int axis = 0; axis < dims; axis++) {
      move.extents.push_back(call.number(1));
      move.origin.push_back(call.number(0, move.extents.back() - 1));
    }
  }
  const Buffer before = call.input();
  const auto which = *checked<std::uint32_t>(call.input(), Element::INT32, 1);
  require(which < moves.size(), "there is no such move");
  const Move& move = moves[which];

  std::vector<Index> strides(dims);  // in the lattice, for each axis of the view
  Index volume = 1;
  for (int axis = dims - 1; axis >= 0; axis--) {
    const int seen = (axis - move.rotation + dims) % dims;
    strides[seen] = volume;
    volume = checked_product({volume, move.extents[seen]});
  }
  const Index count = checked_product({fields, volume, dims, n, n}), site = dims * link;
  const Real* from = checked(before, COMPLEX, count);
  Real* to = checked(call.output(), COMPLEX, count);
  const Index length = move.extents.back(), turned = move.rotation * link;

  for_blocks(call, fields * volume / length, static_cast<double>(length * dims), [&](Block block) {
    for (Index row = block.first; row < block.first + block.lanes; row++) {
      Index start = 0, rest = row;
      for (int axis = dims - 2; axis >= 0; axis--) {
        start += (rest + move.origin[axis]) % move.extents[axis] * strides[axis];
        rest /= move.extents[axis];
      }
      start += rest * volume;
      Real* target = to + row * length * site;
      for (Index k = 0, x = move.origin.back(); k < length; k++, x = x + 1 < length ? x + 1 : 0) {
        const Real* source = from + (start + x * strides.back()) * site;
        target = std::rotate_copy(source, source + turned, source + site, target);
      }
    }
  });
}

}  // namespace lqflow
