// The programs of program.py, which form sums of lines or their pullback, and what runs them.
#pragma once

#include <tuple>

#include "stencil.hpp"

namespace lqflow {

// `form` says which of a and b are taken as adjoints, and whether the result is added to.
enum class Code : std::uint8_t {
  READ,               // result = link `index`
  MULTIPLY,           // result = a b
  READ_AND_MULTIPLY,  // result = link · b
  SCALE,              // result = a times the weight `index`, or times 1 for -1
  CLEAR,              // result = 0
  WRITE_SUM,          // sum `index` = a
  READ_COTANGENT,     // result = the gradient of sum `index`
  WRITE_WEIGHT,       // the gradient of weight `index` = Re tr(a† b)
  ADD_TO_LINK,        // add the gradient a to the cotangent of link `index`
};

struct Instruction {
  Code code;
  int form, result, a, b, index;
};

struct Program {
  int sum_count, weight_count, slot_count;
  std::vector<Instruction> instructions;

  Program(Call& call, const Stencil& stencil, Code last_code)
      : sum_count(call.number(1)),
        weight_count(call.number(0)),
        slot_count(call.length(1)),
        instructions(call.length()) {
    for (auto& [code, form, result, a, b, index] : instructions) {
      code = static_cast<Code>(call.number(0, static_cast<int>(last_code)));
      form = call.number(0, LEFT_DAGGER | RIGHT_DAGGER | ADD);
      for (int* slot : {&result, &a, &b}) *slot = call.number(0, slot_count - 1);
      if (code == Code::SCALE || code == Code::WRITE_WEIGHT) {
        index = call.number(code == Code::SCALE ? -1 : 0, weight_count - 1);
      } else if (code == Code::WRITE_SUM || code == Code::READ_COTANGENT) {
        index = call.number(0, sum_count - 1);
      } else {
        index = call.number(0, stencil.last_link());
      }
    }
  }

  // About the work for one site, in products of 3x3 matrices.
  [[nodiscard]] double products(int n) const {
    return static_cast<double>(instructions.size()) * n * n * n / 27;
  }
};

// Runs a program on one block of sites at a time.
template <int N> class Machine {
 public:
  Neighbourhood<N> around;

  Machine(const Stencil& stencil, const Program& program, const Arrays& arrays,
          const Reals& weights)
      : around(stencil, arrays),
        program_(program),
        weights_(weights),
        slots_(program.slot_count, zero_matrix<N>(stencil.n)) {}

  // Calls transfer(instruction, result, a, b) for the codes from WRITE_SUM on.
  template <class Transfer> void run(Block block, Transfer transfer) {
    around.move_to(block);
    const Instruction *next = program_.instructions.data(),
                      *end = next + program_.instructions.size();
    while (next != end) {
      const Instruction& instruction = *next++;
      const auto& [code, form, to, left, right, index] = instruction;
      Matrix<N>&result = slots_[to], &a = slots_[left], &b = slots_[right];
      if (code == Code::MULTIPLY) {
        MULTIPLY[form](result, a, b);
      } else if (code == Code::READ) {
        around.get(result, index);
      } else if (code == Code::READ_AND_MULTIPLY) {
        (around.*PREPEND[form])(result, index, b);
      } else if (code == Code::SCALE) {
        while (next != end && next->code == code && next->result == to && (next->form & ADD) != 0)
          next++;
        combine(result, &instruction, next, block);
      } else if (code == Code::CLEAR) {
        result.clear();
      } else {
        transfer(instruction, result, a, b);
      }
    }
  }

 private:
  // A run of SCALE into one result, of which as much as fits stays in registers meanwhile.
  LQFLOW_OUTLINE void combine(Matrix<N>& result, const Instruction* first, const Instruction* end,
                              Block block) {
    constexpr int width = N == 0 ? 1 : 2 * N * N < REGISTERS ? N * N : N;
    const int n = result.size();
    LQFLOW_UNROLL_N
    for (int start = 0; start < n * n; start += width) {
      std::array<Complex, width> sums;
      const auto for_entries = [&](auto work) __attribute__((always_inline)) {
        LQFLOW_UNROLL
        for (int k = 0; k < width; k++) work(sums[k], start + k);
      };
      for_entries([&](Complex& sum, int /*k*/) { sum = Complex{}; });
      if (first->form & ADD) for_entries([&](Complex& sum, int k) { sum = result[k]; });
      for (const Instruction* term = first; term != end; term++) {
        const Matrix<N>& a = slots_[term->a];
        const Vec weight = term->index < 0 ? splat(1) : weights_.get(term->index, block);
        if (term->form & LEFT_DAGGER) {
          for_entries([&](Complex& sum, int k) { sum += conj(a(k % n, k / n)) * weight; });
        } else {
          for_entries([&](Complex& sum, int k) { sum += a[k] * weight; });
        }
      }
      for_entries([&](const Complex& sum, int k) { result[k] = sum; });
    }
  }

  template <int... F> static constexpr auto tables(std::integer_sequence<int, F...> /*forms*/) {
    return std::tuple{std::array{&multiply<F, N>...},
                      std::array{&Neighbourhood<N>::template prepend<F>...}};
  }
  static constexpr auto MULTIPLY = std::get<0>(tables(Indices<8>()));
  static constexpr auto PREPEND = std::get<1>(tables(Indices<8>()));

  const Program& program_;
  const Reals& weights_;
  std::vector<Matrix<N>> slots_;
};

}  // namespace lqflow
