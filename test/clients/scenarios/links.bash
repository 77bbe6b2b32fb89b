# A link's key has every library and script that it read, and every place where one could appear.

_library() {
  mkdir -p "$(dirname "$1")" && put lib.c "const char *word(void) { return \"$2\"; }" && gcc -fPIC -c lib.c -o "$1.o"
  if [[ $1 == *.so ]]; then gcc -shared "$1.o" -o "$1"; else rm -f "$1" && ar "rc$3" "$1" "$1.o"; fi
}
_linked() {
  rm -f app && try "$@" -o app && was "$EXPECT"
  stat -c %a app && cksum app && LD_LIBRARY_PATH=first:last ./app
}
_missed_then_hit() { EXPECT=miss _linked "$@" && EXPECT=hit _linked "$@"; }
_each_linker() {
  printing a.c 'word()' 'const char *word(void);' && gcc -c a.c
  for link in 'gcc -fuse-ld=bfd' 'gcc -fuse-ld=gold' 'clang -fuse-ld=lld'; do
    rm -rf first last && "$1" $link
  done
}

libraries_that_change_or_come_to_shadow_others() {
  _steps() {
    for library in last/libw.a last/libw.a last/libw.so first/libw.a first/libw.so; do
      _library $library "$library $((++count))"
      _missed_then_hit "$@" a.o -Lfirst -Wl,-L,last -lw
    done
  }
  _each_linker _steps
}

a_library_that_shadows_one_of_the_system() {
  _steps() {
    _library last/libw.a one && _missed_then_hit "$@" a.o -Lfirst -lm last/libw.a
    _library first/libm.a two && _missed_then_hit "$@" a.o -Lfirst -lm last/libw.a
  }
  _each_linker _steps
}

scripts_and_what_they_name() {
  _steps() {
    put last/libw.so 'INPUT(-lreal)' && put symbols '{ local: *; };'
    local link=("$@" a.o -Lfirst -Llast -lw -rdynamic -Wl,--version-script=symbols)
    # Only its time shows that a library which a script names has held still.
    _library last/libreal.a one && sleep 0.02 && _missed_then_hit "${link[@]}"
    _library first/libreal.a two && sleep 0.02 && _missed_then_hit "${link[@]}"
    put symbols '{ global: word; local: *; };' && _missed_then_hit "${link[@]}"
  }
  _each_linker _steps
}

the_members_of_a_thin_archive() {
  _steps() {
    for word in one two; do _library last/libw.a $word T && _missed_then_hit "$@" a.o last/libw.a; done
  }
  _each_linker _steps
}

other_kinds_of_link() {
  _library 'my #1/libw.a' one && printing a.c 'word()' 'const char *word(void);' && gcc -fPIC -c a.c
  put words a.o "'my #1/libw.a'"
  for link in 'gcc -static' 'g++ -s' 'clang++ -fuse-ld=gold' 'gcc -fuse-ld=lld' clang; do _missed_then_hit $link @words; done
  for outcome in miss hit; do
    rm -f out.so out.map && try gcc -shared a.o -Wl,-soname,out.so,-Map=out.map -o out.so && was $outcome && cksum out.*
  done
  try gcc a.o -o app && try gcc a.o -o app
}

a_library_that_another_needs() {
  _library last/libw.so one && put mid.c 'const char *word(void); const char *mid(void) { return word(); }'
  gcc -shared -fPIC mid.c -Llast -lw -o libmid.so && printing a.c 'mid()' 'const char *mid(void);' && gcc -c a.c
  local link=(gcc a.o libmid.so -Wl,-rpath-link,first:last -o app)
  try "${link[@]}" && try "${link[@]}" && was hit
  mkdir first && gcc -shared -xc /dev/null -o first/libw.so && try "${link[@]}"
}

a_start_file_that_the_driver_finds() {
  printing a.c '"x"' && gcc -c a.c && sleep 0.06
  _missed_then_hit gcc -Bown/ a.o
  mkdir own && objcopy --add-symbol added=1 "$(gcc -print-file-name=crti.o)" own/crti.o
  _missed_then_hit gcc -Bown/ a.o
}

link_time_code_that_includes_a_file() {
  printing a.c word 'extern char word[];' '__asm__(".data\n.globl word\nword: .incbin \"text\"\n.byte 0\n.text");'
  put text one && gcc -flto -c a.c
  for word in one two; do put text $word && try gcc a.o -o app && ./app && try gcc -flto a.o -o app && ./app; done
}

a_library_that_another_finds_by_its_run_path() {
  _library last/libw.so one && put mid.c 'const char *word(void); const char *mid(void) { return word(); }'
  gcc -shared -fPIC mid.c -Llast -lw -Wl,-rpath,'$ORIGIN/first:$ORIGIN/last' -o libmid.so
  printing a.c 'mid()' 'const char *mid(void);' && gcc -c a.c
  _missed_then_hit gcc a.o -L. -lmid -Wl,-rpath,.,-melf_x86_64,-umain
  mkdir first && gcc -shared -xc /dev/null -o first/libw.so && try gcc a.o -L. -lmid -Wl,-rpath,.,-melf_x86_64,-umain -o app
}

a_library_that_an_object_asks_for() {
  printing a.c 'word()' '#pragma comment(lib, "w")' 'const char *word(void);' && clang -c a.c
  for library in last/libw.a last/libw.so first/libw.a; do
    _library $library $library && sleep 0.06 && _missed_then_hit clang -fuse-ld=lld a.o -Lfirst -Llast
  done
}

a_sysroot_with_a_dollar_sign() {
  local root='r$&t'
  printing a.c 'word()' 'const char *word(void);' && gcc -fPIC -c a.c
  put dirs.ld 'SEARCH_DIR("=/first") SEARCH_DIR("=/last") INPUT(-lw)'
  for folder in last first; do
    _library "$root/$folder/libw.a" $folder && sleep 0.06
    for outcome in miss hit; do
      rm -f out.so && try gcc -shared -nostdlib --sysroot="$root" a.o dirs.ld -o out.so && was $outcome
      cksum out.so
    done
  done
}
