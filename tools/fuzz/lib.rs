//! Empty: only the library that `libfuzzer-sys` compiles is used.
