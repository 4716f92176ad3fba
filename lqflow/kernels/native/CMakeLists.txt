# Builds the native kernels: one library for each instruction set and precision.
set(LQFLOW_SANITIZE OFF CACHE BOOL "Build with the address and undefined-behaviour sanitizers")
set(LQFLOW_SETS "" CACHE STRING "The instruction sets to build; by default all for this processor")

find_package(Threads REQUIRED)
find_package(Python COMPONENTS Interpreter REQUIRED)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0] + '/include')"
  OUTPUT_VARIABLE jaxlib_headers OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

# library.py takes the same digest, and refuses libraries that were built from other sources.
set(native "${CMAKE_CURRENT_SOURCE_DIR}")
string(REGEX REPLACE "([][*?])" "[\\1]" native_pattern "${native}")
file(GLOB all_sources CONFIGURE_DEPENDS "${native_pattern}/[a-z]*.?pp")
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${all_sources})
set(digests "")
foreach(source IN LISTS all_sources)
  file(SHA256 "${source}" digest)
  string(APPEND digests "${digest}")
endforeach()
string(SHA256 digest "${digests}")

# A -ffast-math from the environment would lose NaN and rounding.
add_compile_options(-Wall -Wextra -Wno-psabi -fno-fast-math -fno-math-errno -ffp-contract=fast)
add_compile_options(-fopenmp-simd)
if(LQFLOW_SANITIZE)
  add_compile_options(-Og -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_compile_definitions(LQFLOW_SANITIZE _GLIBCXX_ASSERTIONS)
  add_link_options(-fsanitize=address,undefined)
else()
  add_compile_options(-O2)
endif()

set(baseline_bytes 16)
set(avx2_bytes 32)
set(avx512_bytes 64)
set(avx2_flags -mavx2 -mfma)
set(avx512_flags ${avx2_flags} -mavx512f -mavx512dq -mavx512vl -mavx512bw -mprefer-vector-width=512)

include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" LQFLOW_X86)
if(LQFLOW_X86 AND NOT LQFLOW_SANITIZE)
  set(baseline_flags -O1) # few processors lack AVX2, and this builds in much less time
endif()
if(NOT LQFLOW_SETS)
  set(LQFLOW_SETS baseline)
  if(LQFLOW_X86)
    list(APPEND LQFLOW_SETS avx2 avx512)
  endif()
endif()

# GCC's generic tuning would copy and clear vectors in pieces, which stalls the loads that follow.
include(CheckCXXCompilerFlag)
set(by_vectors vector_loop:4096:noalign,libcall:-1:noalign)
foreach(flag -fno-tree-ter -fno-tree-loop-distribute-patterns -mmove-max=512 -mstore-max=512
    -mmemcpy-strategy=${by_vectors} -mmemset-strategy=${by_vectors}
    -mno-avx256-split-unaligned-load -mno-avx256-split-unaligned-store)
  string(MAKE_C_IDENTIFIER "LQFLOW${flag}" known)
  check_cxx_compiler_flag(${flag} ${known})
  if(${known})
    list(APPEND avx2_flags ${flag})
    list(APPEND avx512_flags ${flag})
  endif()
endforeach()

add_library(entry OBJECT "${native}/entry.cpp" "${native}/call.cpp")
target_compile_definitions(entry PRIVATE LQFLOW_SOURCES="${digest}")
target_include_directories(entry SYSTEM PRIVATE "${jaxlib_headers}")
set(kernels ${all_sources})
list(FILTER kernels EXCLUDE REGEX "(\\.hpp|/entry\\.cpp|/call\\.cpp)$")

foreach(set IN LISTS LQFLOW_SETS)
  foreach(real float double)
    add_library(${set}-${real} MODULE ${kernels})
    set_target_properties(${set}-${real} PROPERTIES PREFIX "" SUFFIX ".so"
      LIBRARY_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}")
    target_compile_definitions(${set}-${real} PRIVATE
      LQFLOW_REAL=${real} LQFLOW_VECTOR_BYTES=${${set}_bytes})
    target_compile_options(${set}-${real} PRIVATE ${${set}_flags})
    # As one unit, the kernels compile the templates that they share only once.
    set_target_properties(${set}-${real} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
    target_link_libraries(${set}-${real} PRIVATE entry Threads::Threads)
    install(TARGETS ${set}-${real} DESTINATION lqflow/kernels/libraries)
  endforeach()
endforeach()
