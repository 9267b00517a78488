cmake_minimum_required(VERSION 3.18...3.30)
project(rectigauss LANGUAGES NONE)

option(RECTIGAUSS_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

# If anything here fails, pyproject.toml has the package built again without the CPU kernels.
if(CMAKE_HOST_WIN32 AND NOT CMAKE_CXX_COMPILER AND NOT DEFINED ENV{CXX})
  # Microsoft's own compiler lacks the vector extensions. clang-cl needs its headers, though.
  file(GLOB studios "$ENV{ProgramFiles}/Microsoft Visual Studio/*/*/VC"
       "$ENV{SystemDrive}/Program Files (x86)/Microsoft Visual Studio/*/*/VC")
  if(studios OR DEFINED ENV{INCLUDE})
    list(TRANSFORM studios APPEND /Tools/Llvm/x64/bin)
    find_program(compiler clang-cl PATHS ${studios} "$ENV{ProgramFiles}/LLVM/bin")
  endif()
  find_program(compiler NAMES g++ clang++ REQUIRED)
  set(CMAKE_CXX_COMPILER "${compiler}")
endif()
enable_language(CXX)
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR CMAKE_CXX_COMPILER_VERSION VERSION_LESS 10)
  message(FATAL_ERROR "The CPU kernels need GCC, Clang or clang-cl, of version 10 or later")
endif()
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

if(RECTIGAUSS_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_compile_options(${sanitizers})
  add_link_options(${sanitizers})
endif()

include(kernels.cmake)
nanobind_add_module(_native cpu/module.cpp)
target_link_libraries(_native PRIVATE kernels)
install(TARGETS _native LIBRARY DESTINATION rectigauss)
