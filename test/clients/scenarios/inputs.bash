# Every file and variable that reaches an object must reach its key.

files_that_the_assembler_reads() {
  put a.c '__asm__(".inc" "lude\t\"d.s\"");'
  put b.S '#define GET .incbin' 'GET "d.s"'
  put c.s '.INCLUDE "d.s"'
  for cc in gcc clang; do
    for source in a.c b.S c.s; do
      for value in 1 2; do
        put inc/d.s ".byte $value"
        object $cc -Iinc -c $source -o a.o
      done
      object $cc -Iinc -c $source -o a.o
      [[ $cc == gcc ]] && was hit
      put d.s '.byte 3' && object $cc -Iinc -c $source -o a.o && rm d.s
    done
  done
}

a_method_named_incbin() {
  put a.cc 'struct S { int incbin() { asm("nop"); return 1; } };' 'int f(S s) { return s.incbin(); }'
  for cc in g++ clang++; do cached_object $cc -c a.cc; done
}

specs_that_gcc_finds_by_itself() {
  simple && export LIBRARY_PATH=$PWD/lib && sleep 0.06
  cached_object gcc -c a.c
  for level in 1 2; do
    mkdir -p lib && gcc -dumpspecs | sed "/^\*cc1_options:/{n;s/\$/ -O$level -falign-functions=$((level * 32))/}" >lib/specs
    sleep 0.06 && cached_object gcc -c a.c
  done
}

named_specs_and_configurations() {
  put a.c 'int v = V;' && put outer.specs '%include <./inner.specs>' && put outer.cfg '@inner.cfg'
  for value in 1 2; do
    put inner.specs '*cpp_unique_options:' "+ -DV=$value" && put inner.cfg "-DV=$value" && sleep 0.06
    cached_object gcc -specs=outer.specs -c a.c
    cached_object clang --config ./outer.cfg -c a.c
  done
}

another_assembler_on_the_path() {
  simple && mkdir bin && export PATH=$PWD/bin:$PATH && sleep 0.06
  cached_object gcc -c a.c
  put_script bin/as 'exec /usr/bin/as --defsym added=$NUMBER "$@"'
  for number in 1 2; do NUMBER=$number object gcc -c a.c; done
}

a_header_that_comes_to_shadow_another() {
  put a.c '#include <stddef.h>' '#include "sub/h.h"' '#define NAME "n.h"' '#ifdef COMPUTED' '#include NAME' '#endif'
  put b.c '#include <stdio.h>' '#include "sub/h.h"'
  for cc in gcc clang; do
    for depfile in -MD -MMD; do
      rm -rf first last sub && put last/sub/h.h '#include "../i.h"' && put last/i.h 'int last;' && put last/n.h ''
      for shadow in last/sub/other.h first/sub/h.h sub/h.h first/n.h first/bits/types/FILE.h; do
        put $shadow "int from_${shadow//[\/.]/_};"
        [[ $shadow == *FILE.h ]] && echo '#include_next <bits/types/FILE.h>' | sed -i '1r /dev/stdin' $shadow
        object $cc $depfile -DCOMPUTED -Ifirst -Ilast -c a.c
        object $cc $depfile -Ifirst -Ilast -c b.c -o a.o
      done
      was miss
    done
  done
}

a_system_header_that_mmd_leaves_out() {
  put a.c '#include <outer.h>' && put sys/outer.h '/* x */ # /* y */ inc\' 'lude "inner.h"'
  for cc in gcc clang; do
    for value in 1 2; do
      put sys/inner.h "int v = $value;"
      cached_object $cc -isystem sys -MMD -c a.c && cat a.d
    done
  done
}

a_header_that_is_not_compiled_is_no_input() {
  put a.c '#if 0' '#include "h.h"' '#endif' && put h.h 'int v;'
  object gcc -c a.c && put h.h 'int other;' && object gcc -c a.c && was hit
}

a_copy_that_pragma_once_skips() {
  put a.c '#include "x/h.h"' '#include "y/h.h"' && put x/h.h '#pragma once' 'int v = 1;' && cp -a x y
  cached_object gcc -c a.c
  put y/h.h '#pragma once' 'int w = 2;' && object gcc -c a.c
}

tests_for_headers() {
  put direct.c '#if __has_include("o.h")' 'int v;' '#endif'
  put wrapped.c '#define HAS(x) __has_include(x)' '#if HAS("o.h")' 'int v;' '#endif'
  put computed.c '#define NAME "o.h"' '#if __has_include(NAME)' 'int v;' '#endif'
  for cc in gcc clang; do
    for source in direct.c wrapped.c computed.c; do
      cached_object $cc -c $source -o a.o && touch o.h
      cached_object $cc -c $source -o a.o && rm o.h
    done
  done
}

precompiled_headers() {
  put a.c 'int v = V;' && put b.c '#include "h.h"' 'int v = V;'
  for value in 1 2; do
    put h.h '#include "i.h"' && put i.h "#define V $value"
    try gcc -x c-header h.h && was miss && rm h.h.gch && try gcc -x c-header h.h && was hit
    # gcc does not notice that a precompiled header is out of date.
    put i.h '#define V 9'
    cached_object gcc -include h.h -c a.c && cached_object gcc -MD -c b.c -o a.o
  done
  rm h.h.gch && object gcc -c b.c -o a.o

  local make=(clang -x c-header h.h -o h.pch) use=(clang -Xclang -include-pch -Xclang h.pch -c a.c)
  try "${make[@]}" && rm h.pch && try "${make[@]}" && was hit
  cached_object "${use[@]}"
  # clang refuses one whose headers have been touched.
  touch -d 2001-01-01 i.h && object "${use[@]}" 2>&1 | tail -n 1
  try "${make[@]}" && object "${use[@]}"
}

a_header_and_a_source_do_not_share_a_result() {
  touch empty.c
  try gcc -c -o a.o empty.c && head -c 4 a.o && try gcc -x c-header -c -o a.o empty.c && head -c 4 a.o
}

an_option_that_looks_like_a_value() {
  put a.c '#ifdef ONE' 'int one;' '#endif'
  object gcc -B -L -DONE -c a.c && object gcc -B -L -DTWO -c a.c
}

sanitizer_lists() {
  put a.c 'int f(int *p) { return *p; }'
  for name in f g; do put list "fun:$name" && cached_object clang -fsanitize=address -fsanitize-ignorelist=list -c a.c; done
}

a_wrapper_that_reads_a_variable() {
  simple && put_script sdk/gcc 'exec /usr/bin/gcc $SDK_FLAGS "$@"'
  for level in 2 0; do SDK_FLAGS=-O$level cached_object sdk/gcc -c a.c; done
  put_script nested/gcc 'exec sdk/gcc "$@"'
  for level in 2 0; do SDK_FLAGS=-O$level object nested/gcc -c a.c; done
  put_script reading/gcc 'exec /usr/bin/gcc $(cat flags) "$@"'
  for level in 2 0; do put flags -O$level && cached_object reading/gcc -c a.c; done
}

a_script_behind_the_driver() {
  simple && put_script bin/as 'exec /usr/bin/as --defsym edition=$(cat edition) "$@"'
  for value in 1 2; do put edition $value && cached_object gcc -Bbin -c a.c; done
  printing main.c '"x"' && gcc -c main.c && put_script bin/ld 'exec /usr/bin/ld --defsym edition=$(cat edition) "$@"'
  for value in 1 2; do put edition $value && object gcc -Bbin main.o -o a.o; done
}

a_wrapper_shares_between_checkouts() {
  put_script bin/gcc 'exec /usr/bin/gcc "$@"' && sed -i 1s,/bin/sh,/bin/bash, bin/gcc && export PATH=$PWD/bin:$PATH
  for root in one two; do (enter $root && simple && try gcc -g -c "$PWD/a.c"); done
  was hit
}

variables_that_a_driver_reads() {
  put a.c '#if __has_include(<h.h>)' '#include <h.h>' '#endif' 'int f(int x) { return 3 * x; }' && put inc/h.h 'int v;'
  object clang -c a.c && CCC_OVERRIDE_OPTIONS='#+-O2' object clang -c a.c
  object gcc -c a.c && CPATH=inc object gcc -c a.c
  DEPENDENCIES_OUTPUT=deps object gcc -c a.c && cat deps
}

variables_that_other_toolchains_read() {
  export GOFLAGS=-mod=mod GOPROXY=off
  put arch.sh 'go env GOARCH >out; echo "$MODE" >>out'
  for arch in arm64 386; do
    GOARCH=$arch declared --input none -- go env GOARCH
    GOARCH=$arch MODE=$arch declared --output out -- sh arch.sh && cat out
  done
}

all_variables_can_be_kept() {
  export ARIA_CACHE_KEEP_ENV=1
  for value in 1 2 1; do ANY=$value declared --input none -- printenv ANY; done
  was hit
}

the_users_date_macros_and_warnings_win() {
  put a.c 'char s[] = __DATE__ __TIMESTAMP__;' && put own.c '#define __DATE__ "mine"' 'char s[] = __DATE__;'
  put none.c 'int v;'
  for cc in gcc clang; do
    cached_object $cc -Werror -Wno-builtin-macro-redefined -D__DATE__='"x"' -D__TIMESTAMP__='"x"' -c a.c
    object $cc -Wdate-time -Werror -c a.c
    object $cc -c own.c -o a.o
    object $cc -Werror -D__FILE__='"x"' -c none.c -o a.o
    cached_object $cc -Wdate-time -c none.c -o a.o
  done
}

the_date_can_be_kept() {
  export ARIA_CACHE_KEEP_DATE=1 TZ=UTC
  printing a.c '__TIMESTAMP__' && put none.c 'int v;'
  for cc in gcc clang; do
    for year in 2001 2002; do touch -d $year-01-01 a.c && try $cc -c a.c && program; done
    cached_object $cc -c none.c -o a.o
  done
}

headers_that_become_the_systems_on_the_way() {
  put m.h '#define SYSTEM _Pragma("GCC system_header")' && put a.c '#include "lib.h"' 'int v = V;'
  for start in SYSTEM '# 1 "lib.h" 3'; do
    put lib.h '#include "m.h"' "$start" '#include "v.h"'
    for value in 1 2; do put v.h "#define V $value" && object clang -MMD -c a.c && object gcc -MMD -c a.c; done
  done
  put sys/lib.h '#include <cfg.h>' && put inc/cfg.h '#pragma once' '#define V 1'
  put a.c '#include <lib.h>' '#include "cfg.h"' 'int v = V;'
  object gcc -MMD -Iinc -isystem sys -c a.c && put cfg.h '#undef V' '#define V 2' && object gcc -MMD -Iinc -isystem sys -c a.c
}

a_test_whose_name_has_a_macro_in_it() {
  put a.c '#define HAS(n) __has_include(<n.h>)' '#if HAS(opt)' 'int v;' '#endif' && mkdir inc
  object gcc -Iinc -c a.c && touch inc/opt.h && object gcc -Iinc -c a.c
}

folders_that_come_and_go() {
  put a.c '#include <stdint.h>' && mkdir own inc && sleep 0.06
  cached_object gcc -Bown/ -c a.c && put own/include/stdint.h 'int v;' && object gcc -Bown/ -c a.c
  object gcc -Werror -Wmissing-include-dirs -Iinc -c a.c && rmdir inc
  object gcc -Werror -Wmissing-include-dirs -Iinc -c a.c
}

copies_that_become_one_file_or_two() {
  put a.c '#include "x/h.h"' '#include "y/h.h"' && put x/h.h '#pragma once' 'int v = 1;' && cp -a x y
  object gcc -c a.c && touch -d 2001-01-01 y/h.h && object gcc -c a.c
  put x/h.h '#pragma once' 'asm("nop");' && cp x/h.h y && object clang -c a.c && ln -sf ../x/h.h y && object clang -c a.c
}

a_date_that_comes_through_a_flag() {
  printing a.c WHEN && export ARIA_CACHE_KEEP_DATE=1
  for year in 2001 2002; do touch -d $year-01-01 a.c && try gcc -DWHEN=__TIMESTAMP__ -c a.c && program; done
}

a_warning_that_quotes_another_file() {
  put a.c '#line 1 "grammar.y"' 'static char *v = "HMAC-MD5";'
  for line in one two; do put grammar.y "the line that says $line, at length" && cached_object gcc -Wall -c a.c; done
}

a_precompiled_header_as_cmake_makes_it() {
  put p.hxx '#include <stddef.h>' && touch p.cxx
  for outcome in miss hit; do try g++ -Winvalid-pch -x c++-header -include p.hxx -c p.cxx -o p.hxx.gch && was $outcome; done
}

a_test_whose_own_name_is_pasted() {
  put a.c '#define HAS(what, name) __has_##what(name)' '#if HAS(include, "opt.h")' 'int v;' '#endif'
  for cc in gcc clang; do rm -f opt.h && object $cc -c a.c && touch opt.h && object $cc -c a.c; done
}

a_directive_that_an_assemblers_macro_completes() {
  for start in inc ''; do
    put a.s '.macro take end' ".$start\\end \"data\"" '.endm' "take $([[ $start ]] || echo inc)bin"
    for value in 1 2; do put data $value && object clang -c a.s && object gcc -c a.s; done
  done
}

a_source_that_is_preprocessed_only_in_name() {
  put a.i '#include "h.h"' && put b.i '#if __has_include("2.h")' 'int v;' '#endif'
  put c.i '#pragma GCC pch_preprocess "h.h.gch"' && put d.i 'int d;'
  for value in 1 2; do
    put h.h "int v = $value;" && touch $value.h && gcc h.h && mv h.h.gch made.gch
    object clang -c a.i && object gcc -fno-preprocessed -c a.i && object clang -c b.i -o a.o
    object clang -Xclang -include -Xclang h.h -c d.i -o a.o
    mv made.gch h.h.gch && object gcc -c c.i -o a.o && rm h.h.gch
  done
}

assembled_files_with_odd_names() {
  for name in 'a b' 'a#b' '#a' 'a$b' 'a:' 'a\\ b' 'a\\' 'a\nb'; do
    put a.s ".incbin \"$name\"" '.incbin "last"' && put last 0
    for file in "$(printf "$name")" last; do
      for value in 1 2; do put "./$file" $value && object gcc -c a.s; done
    done
  done
  put 'c#/d' 1 && put a.s '.incbin "c#/d"' && sleep 0.06 && cached_object gcc -c a.s
}

a_header_beside_an_earlier_includer() {
  put src/a.c '#include "lib/x.h"' && put src/lib/x.h '#include "y.h"' && put inc/y.h 'int v = 1;'
  object clang -w -fms-compatibility -Iinc -c src/a.c && put src/y.h 'int v = 2;'
  object clang -w -fms-compatibility -Iinc -c src/a.c
}

variables_that_scripts_read_in_their_own_ways() {
  put a.js 'const { OTHER = 1, MODE: mode } = process.env' 'console.log(mode)'
  put a.pl 'print $ENV{MODE}, $ENV{ "ALSO" }'
  for value in 1 2; do
    export MODE=$value ALSO=$value
    declared --input none -- node a.js && declared --input none -- perl a.pl
  done
}

variables_that_go_has_saved() {
  for place in "HOME=$PWD" "XDG_CONFIG_HOME=$PWD/config"; do
    export "$place"
    for arch in arm64 386; do go env -w GOARCH=$arch && declared --input none -- go env GOARCH; done
    GOARCH=arm declared --input none -- go env GOARCH
  done
  unset XDG_CONFIG_HOME
  for cc in clang gcc; do
    go env -w CC=$cc && declared --input none -- sh -c 'go env CC; echo "${CC-unset}"'
  done
}
