cmake_minimum_required(VERSION 3.18...3.30)
project(driver LANGUAGES NONE)

if(CMAKE_SYSTEM_NAME STREQUAL Windows)
  include(../../../kernels/windows.cmake)
endif()
enable_language(CXX)
if(MORE_SETTINGS)
  include(${MORE_SETTINGS})
endif()

include(../../../kernels/kernels.cmake)
add_executable(driver driver.cpp ${MORE_SOURCES})
target_link_libraries(driver PRIVATE kernels)
