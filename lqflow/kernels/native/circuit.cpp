// Any polynomial in the numbers of one link, given as a circuit. Each gate is a sum of terms
// c · a · b, where a and b are registers. Register 0 holds 1, and the inputs and outputs follow it.
#include "operands.hpp"

namespace lqflow {
namespace {

constexpr int MOST = 1 << 22;

// An array of shape (links, ...), real or complex, as consecutive registers.
struct Port {
  Real* data;
  int first, width;
  Index stride;  // 0 for an input that all links share
};

Port port_of(Buffer buffer, int first, int width, Index links, bool shareable) {
  const bool complex = buffer.element == COMPLEX;
  const Index each = complex ? width / 2 : width;
  require(!complex || width % 2 == 0, "an array has the wrong size");
  const bool shared = shareable && buffer.count == each;
  Real* data = checked(buffer, complex ? COMPLEX : REAL, shared ? each : each * links);
  return {data, first, width, shared ? 0 : width};
}

const std::int32_t* numbers_below(Buffer buffer, Index count, std::uint32_t bound) {
  const auto* numbers = checked<std::int32_t>(buffer, Element::INT32, count);
  std::uint32_t largest = 0;
#pragma omp simd reduction(max : largest)
  for (Index k = 0; k < count; k++) {
    largest = std::max(largest, static_cast<std::uint32_t>(numbers[k]));
  }
  require(largest < bound, "a number of the circuit is out of range");
  return numbers;
}

// Terms go by in pairs, which keeps two sums under way at once.
struct Gates {
  Call& call;
  int registers = call.number(1, MOST), count = call.number(1, MOST), pairs = call.number(1, MOST);
  const std::int32_t* targets = numbers_below(call.input(), count, registers);
  const std::int32_t* ends = numbers_below(call.input(), count, pairs + 1);
  const std::int32_t* factors = numbers_below(call.input(), 4 * Index{pairs}, registers);
  const Real* weights = checked(call.input(), REAL, 2 * Index{pairs});

  LQFLOW_OUTLINE void run(Vec* r) const {
    Index pair = 0;
    for (int gate = 0; gate < count; gate++) {
      Vec first{}, second{};
      for (; pair < ends[gate]; pair++) {
        const std::int32_t* f = factors + 4 * pair;
        first += r[f[0]] * weights[2 * pair] * r[f[1]];
        second += r[f[2]] * weights[2 * pair + 1] * r[f[3]];
      }
      r[targets[gate]] = first + second;
    }
  }
};

}  // namespace

// targets, ends, factors, weights, the inputs -> the outputs
void circuit(Call& call) {
  const Index links = call.number(1);
  const Gates gates{call};
  int used = 1;
  const auto ports = [&](bool input) {
    std::vector<Port> found(call.length());
    for (Port& port : found) {
      const int width = call.number(1, gates.registers - used);
      port = port_of(input ? call.input() : call.output(), used, width, links, input);
      used += width;
    }
    return found;
  };
  const std::vector<Port> inputs = ports(true), outputs = ports(false);

  const auto make = [&] { return std::vector<Vec>(gates.registers, splat(1)); };
  for_blocks(call, links, gates.pairs / 25.0, make, [&](std::vector<Vec>& r, Block block) {
    for (const Port& port : inputs) {
      gather(port.width, places<const Real>(port.data, port.stride, block),
             [&](int k, Vec v) { r[port.first + k] = v; });
    }
    gates.run(r.data());
    for (const Port& port : outputs) {
      scatter(port.width, places(port.data, port.stride, block),
              [&](int k) { return r[port.first + k]; });
    }
  });
}

}  // namespace lqflow
