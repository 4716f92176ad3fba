cmake_minimum_required(VERSION 3.20)
project(lqflow LANGUAGES CXX)

# Each pip install clears the top of the build folder, and the objects below it last.
add_subdirectory(lqflow/kernels/native)
