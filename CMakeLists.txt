# Builds the native kernels: one library for each instruction set and precision.
# If that is not possible the package still installs, and runs on their JAX twins.
cmake_minimum_required(VERSION 3.20)
project(lqflow LANGUAGES NONE)

set(LQFLOW_SANITIZE OFF CACHE BOOL "Build with the address and undefined-behaviour sanitizers")
set(LQFLOW_SETS "" CACHE STRING "The instruction sets to build; by default all for this processor")

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(WARNING "lqflow found no C++ compiler, and will run without its native kernels")
  return()
endif()
enable_language(CXX)

if(NOT JAXLIB_INCLUDE)
  find_package(Python COMPONENTS Interpreter REQUIRED)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0] + '/include')"
    OUTPUT_VARIABLE JAXLIB_INCLUDE OUTPUT_STRIP_TRAILING_WHITESPACE)
endif()

set(native "${PROJECT_SOURCE_DIR}/lqflow/kernels/native")
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
include_directories(SYSTEM "${JAXLIB_INCLUDE}")

include(CheckCXXSourceCompiles)
set(CMAKE_REQUIRED_INCLUDES "${native}" "${JAXLIB_INCLUDE}")
set(CMAKE_REQUIRED_DEFINITIONS -DLQFLOW_REAL=float -DLQFLOW_VECTOR_BYTES=16)
check_cxx_source_compiles("
  #include <xla/ffi/api/c_api.h>
  #include <program.hpp>
  #include <threefry.hpp>
  int main() {}" LQFLOW_COMPILER_WORKS)
if(NOT LQFLOW_COMPILER_WORKS)
  message(WARNING "lqflow's native kernels need GCC 9 or Clang 10, and it will run without them")
  return()
endif()

# library.py takes the same digest, and refuses libraries that were built from other sources.
file(GLOB all_sources CONFIGURE_DEPENDS "${native}/[a-z]*.?pp")
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${all_sources})
set(digests "")
foreach(source IN LISTS all_sources)
  file(SHA256 "${source}" digest)
  string(APPEND digests "${digest}")
endforeach()
string(SHA256 digest "${digests}")

# The last flag undoes any -ffast-math from the environment, which would lose NaN and rounding.
add_compile_options(-Wall -Wextra -Wno-psabi -fopenmp-simd -fno-fast-math)
add_compile_options(-fno-math-errno -ffp-contract=fast)
if(LQFLOW_SANITIZE)
  add_compile_options(-O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
else()
  add_compile_options(-O2)
endif()

set(baseline_bytes 16)
set(avx2_bytes 32)
set(avx512_bytes 64)
set(avx2_flags -mavx2 -mfma)
set(avx512_flags ${avx2_flags} -mavx512f -mavx512dq -mavx512vl -mavx512bw -mprefer-vector-width=512)

# GCC's generic tuning would copy and clear arrays of vectors in pieces, or with string instructions.
include(CheckCXXCompilerFlag)
set(whole_vectors -fno-tree-loop-distribute-patterns -mmemcpy-strategy=vector_loop:4096:noalign,libcall:-1:noalign
  -mmemset-strategy=vector_loop:4096:noalign,libcall:-1:noalign -mno-avx256-split-unaligned-load -mno-avx256-split-unaligned-store)
foreach(flag IN LISTS whole_vectors ITEMS -mmove-max=512 -mstore-max=512)
  string(MAKE_C_IDENTIFIER "LQFLOW${flag}" known)
  check_cxx_compiler_flag(${flag} ${known})
  if(${known})
    list(APPEND avx2_flags ${flag})
    list(APPEND avx512_flags ${flag})
  endif()
endforeach()

include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" LQFLOW_X86)
if(NOT LQFLOW_SETS)
  set(LQFLOW_SETS baseline)
  if(LQFLOW_X86)
    list(APPEND LQFLOW_SETS avx2 avx512)
  endif()
endif()

add_library(entry OBJECT "${native}/entry.cpp" "${native}/call.cpp")
target_compile_definitions(entry PRIVATE LQFLOW_SOURCES="${digest}")
set(kernels ${all_sources})
list(FILTER kernels EXCLUDE REGEX "(\\.hpp|/entry\\.cpp|/call\\.cpp)$")
find_package(Threads REQUIRED)

foreach(set IN LISTS LQFLOW_SETS)
  foreach(real float double)
    add_library(${set}-${real} MODULE ${kernels})
    set_target_properties(${set}-${real} PROPERTIES PREFIX "" SUFFIX ".so")
    target_compile_definitions(${set}-${real} PRIVATE
      LQFLOW_REAL=${real} LQFLOW_VECTOR_BYTES=${${set}_bytes})
    target_compile_options(${set}-${real} PRIVATE ${${set}_flags})
    target_link_libraries(${set}-${real} PRIVATE entry Threads::Threads)
    install(TARGETS ${set}-${real} DESTINATION lqflow/kernels/libraries)
  endforeach()
endforeach()
