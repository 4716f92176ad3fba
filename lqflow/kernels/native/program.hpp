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
    for (const Instruction& instruction : program_.instructions) {
      const auto& [code, form, to, left, right, index] = instruction;
      Matrix<N>&result = slots_[to], &a = slots_[left], &b = slots_[right];
      if (code == Code::MULTIPLY) {
        MULTIPLY[form](result, a, b);
      } else if (code == Code::READ) {
        around.get(result, index);
      } else if (code == Code::READ_AND_MULTIPLY) {
        (around.*PREPEND[form])(result, index, b);
      } else if (code == Code::SCALE) {
        SCALE[form](result, a, index < 0 ? splat(1) : weights_.get(index, block));
      } else if (code == Code::CLEAR) {
        result.clear();
      } else {
        transfer(instruction, result, a, b);
      }
    }
  }

 private:
  template <int F> static void scale(Matrix<N>& result, const Matrix<N>& a, Vec weight) {
    const int n = a.size();
    result.fill([&](int k) {
      const Complex term = (F & LEFT_DAGGER ? conj(a(k % n, k / n)) : a[k]) * weight;
      return F & ADD ? result[k] + term : term;
    });
  }

  template <int... F> static constexpr auto tables(std::integer_sequence<int, F...> /*forms*/) {
    return std::tuple{std::array{&multiply<F, N>...},
                      std::array{&Neighbourhood<N>::template prepend<F>...},
                      std::array{&scale < F & ~RIGHT_DAGGER > ...}};
  }
  static constexpr auto MULTIPLY = std::get<0>(tables(Indices<8>()));
  static constexpr auto PREPEND = std::get<1>(tables(Indices<8>()));
  static constexpr auto SCALE = std::get<2>(tables(Indices<8>()));

  const Program& program_;
  const Reals& weights_;
  std::vector<Matrix<N>> slots_;
};

}  // namespace lqflow
