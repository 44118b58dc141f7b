cmake_minimum_required(VERSION 3.13)
project({{ name }}_controller C)
set(CMAKE_C_STANDARD 99)

add_library({{ name }}_controller {{ name }}.c)
target_include_directories({{ name }}_controller PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})

# Inside another project, only the library is built.
if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
    add_executable({{ name }}_example example/main.c)
    add_executable({{ name }}_selftest {{ self_test }})
    target_link_libraries({{ name }}_example {{ name }}_controller)
    target_link_libraries({{ name }}_selftest {{ name }}_controller)
    enable_testing()
    add_test(NAME selftest COMMAND {{ name }}_selftest)
endif()
