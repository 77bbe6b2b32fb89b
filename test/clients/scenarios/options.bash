# Options that are cached must leave all their files, and the others must still work.

options_that_hit() {
  put a.cc 'template <int N> int f() { return N; }' 'int g() { return f<1>(); }'
  for cc in g++ clang++; do
    for option in -ftemplate-backtrace-limit=5 -march=native -fno-profile-arcs -Wa,--noexecstack -Wp,-D_FORTIFY_SOURCE=2; do
      cached_object $cc $option -c a.cc
    done
  done
  cached_object clang++ -Xclang -fno-pch-timestamp -Xclang -disable-O0-optnone -Xclang -D -Xclang V -c a.cc
}

files_beside_the_object() {
  simple && mkdir o
  _twice() {
    for outcome in miss hit; do
      rm -f o/* && try "$@" -c a.c -o o/x.o && was $outcome && ls o && cat o/*.d o/*.su 2>/dev/null
    done
  }
  for cc in gcc clang; do
    _twice $cc -Wp,-MMD,o/deps.d
    _twice $cc -g -gsplit-dwarf
    _twice $cc -fstack-usage
    _twice $cc --coverage
  done
  _twice clang --serialize-diagnostics o/x.dia
}

coverage_is_counted_in_its_own_checkout() {
  for root in one two; do
    (enter $root && printing a.c '"x"' && try gcc --coverage -c "$PWD/a.c" && program --coverage && gcov a.c | head -n 2)
  done
}

assembly_and_preprocessed_sources() {
  simple && gcc -E a.c >a.i && gcc -S a.c && cp a.s b.S
  for cc in gcc clang; do
    for source in a.i a.s b.S; do cached_object $cc -Werror -c $source -o a.o; done
    try $cc -g -Werror -c a.s && try $cc -g -Werror -c a.i
  done
}

options_that_write_what_we_do_not_follow() {
  simple
  for option in -save-temps -fdump-tree-original -Wa,-al=listing '-aux-info protos' -MF' x' -fsyntax-only; do
    for _ in 1 2; do mkdir new && (cd new && try gcc $option -c ../a.c && ls) && rm -r new; done
  done
  for _ in 1 2; do rm -f a.json && try clang -ftime-trace -c a.c && ls a.json; done
}

an_archive() {
  simple && gcc -c a.c
  for outcome in miss hit; do rm -f lib.a && try ar ru lib.a a.o && was $outcome && cksum lib.a; done
}

an_output_that_a_plain_build_has_left() {
  put in b a && sort in -o out
  declared --output out -- sort in -o out && put out stale
  declared --output out -- sort in -o out && was hit && cat out
  # Here it is an input.
  for word in x y; do put out $word a && declared --output out -- sort out -o out && cat out; done
  put_script append 'cat "$1" >>"$2"'
  rm out && declared --output out -- ./append in out
  put out first && declared --output out -- ./append in out && cat out
}

a_thin_archive() {
  simple && gcc -c a.c && cp a.o b.o
  for outcome in miss hit; do rm -f lib.a && try ar csrDT lib.a a.o && was $outcome && cksum lib.a; done
  try ar csrDT lib.a b.o && was uncached && cksum lib.a
}

a_copy_onto_a_file_with_another_mode() {
  put_script tool : && put out old
  declared --output out -- cp tool out && stat -c %a out && rm out
  declared --output out -- cp tool out && stat -c %a out
}
