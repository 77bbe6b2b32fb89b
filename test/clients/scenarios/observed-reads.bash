# A declared command's key has all that it was seen to depend on.

# _after_each VALUE... -- CHANGE FLAG... -- COMMAND...: for each value, a change and a run without `out`.
_after_each() {
  local values=()
  while [[ $1 != -- ]]; do values+=("$1") && shift; done
  for value in "${values[@]}" "${values[0]}"; do
    eval "$2" && rm -rf out && declared "${@:3}" && cksum out
  done
  was hit
}

a_file_that_nobody_declared() {
  put parts/a a && put_script join 'cat parts/a footer >out'
  _after_each x y -- 'put footer $value' --input parts --output out -- ./join
  put words 'b a' && _after_each 1 2 -- 'put column.awk "{ print \$$value >\"out\" }"' --output out -- awk -fcolumn.awk words
}

a_tool_that_a_script_calls() {
  put_script build 'helper >out' && mkdir early && PATH=$PWD/early:$PWD/late:$PATH
  _after_each x y -- 'put_script late/helper "echo $value"' --output out -- ./build
  put_script early/helper 'echo early' && declared --output out -- ./build && cat out
}

an_interpreter_from_another_folder() {
  put build '#!/usr/bin/env runtime' 'echo "$EDITION" >out' && chmod +x build && local path=$PATH
  for edition in old new; do put_script $edition/runtime "EDITION=$edition exec sh \"\$@\""; done
  _after_each old new -- 'PATH=$PWD/$value:$path' --output out -- ./build
  put direct "#!$PWD/runtime" 'echo "$EDITION" >out' && chmod +x direct
  _after_each old new -- 'cp $value/runtime runtime' --output out -- ./direct
}

the_interpreter_of_a_script_that_is_gone() {
  for last in 'rm made' 'echo >made; mv made out.sh'; do
    for value in x y; do
      put_script runtime "echo $value >out" && rm -f out out.sh
      declared --output out --output out.sh -- sh -c "echo >out.sh; echo '#!./runtime' >made; chmod +x made; ./made; $last" && cat out
    done
  done
}

a_program_that_is_linked_run_and_removed() {
  printing a.c '"x"'
  for _ in 1 2; do rm -f out && declared --output out -- sh -c 'gcc a.c -o made && ./made >out && rm made' && cat out; done
  was hit
}

times_and_sizes_by_a_descriptor() {
  put in a && put newer.js 'const at = (name) => fs.fstatSync(fs.openSync(name)).mtimeMs' "console.log(at('in') > at('out'))"
  for year in 2001 2003 2001; do
    put out b && touch -d 2002-01-01 out && touch -d $year-01-01 in
    declared --output out -- node -e "$(cat newer.js)"
  done
  local O_PATH=2097152
  _after_each x yy -- 'put in $value' --output out -- node -e "fs.writeFileSync('out', '' + fs.fstatSync(fs.openSync('in', $O_PATH)).size)"
}

folders_and_patterns() {
  _after_each x y -- 'put tree/leaf $value' --output out -- tar cf out --mtime=@0 tree
  _after_each x y -- 'put texts/one.txt $value' --input 'texts/*.txt' --output out -- sh -c 'cat texts/*.txt >out'
  _after_each x y -- 'rm -rf names; put names/$value' --output out -- sh -c 'echo names/* >out'
  _after_each file folder -- 'rm -rf kinds; [[ $value == file ]] && put kinds/a || mkdir -p kinds/a' --output out -- sh -c 'find kinds -type f >out'
}

links_that_move() {
  put x/f same && put y/f same
  _after_each x y -- 'ln -sfn $value chosen' --input chosen --output out -- sh -c 'readlink chosen >out'
  put y/f other && _after_each x y -- 'ln -sfn $value chosen' --output out -- sh -c 'cat chosen/f >out'
}

a_file_that_shadows_what_a_depfile_names() {
  put late/h.h late && put text '#include <h.h>'
  _after_each none early -- 'rm -rf early; put $value/h.h early' --output out --depfile out.d -- cpp -P -Iearly -Ilate -MD -MF out.d text -o out
}

what_is_only_asked_about() {
  _after_each x '' -- 'printf "$value" >flag' --output out -- sh -c '{ [ -s flag ] && echo full; } >out; :'
  _after_each 644 755 -- 'chmod $value flag' --output out -- sh -c '{ [ -x flag ] && echo runs; } >out; :'
  _after_each a bb -- 'put sized $value' --output out -- sh -c 'stat -c %s sized >out'
}

files_beside_and_above_the_checkout() {
  for side in left right; do
    put $side/beside $side
    (enter $side/checkout && declared --output out -- sh -c 'cat ../beside >out' && cat out)
    (cd $side/checkout && declared --output out -- node -e 'fs.copyFileSync(path.resolve("../beside"), "out")' && cat out)
  done
  put deep/node_modules/dep.js 'module.exports = "found"'
  for root in flat deep/er/still; do
    (enter $root && declared --input none -- node -e 'try { console.log(require("dep")) } catch { console.log("none") }')
  done
}

a_file_in_the_home_or_the_temporary_folder() {
  enter checkout && put_script fetch 'echo "as $(cat ~/.login "$TMPDIR/note")" >&2; echo >out'
  for pair in 'ci a' 'dev a' 'dev b'; do
    set -- $pair && put ../$1/.login $1 && put ../$2/note $2
    HOME=${PWD%/*}/$1 TMPDIR=${PWD%/*}/$2 declared --output out -- ./fetch
  done
  for user in ci dev; do put $user/.login $user && HOME=$PWD/$user TMPDIR=${PWD%/*}/a declared --output out -- ./fetch; done
}

make_compares_times() {
  put Makefile 'out: in' $'\tcat in >>out' && put in a
  for order in 'in out' 'out in' 'in out' 'out in'; do
    set -- $order && put out old && touch -d 2001-01-01 $1 && touch -d 2002-01-01 $2
    declared --output out -- make && cat out
  done
  was hit
}

variables_wherever_they_are_named() {
  _after_each x y '' -- 'export WORD=$value' --output out -- sh -c 'echo "${WORD-unset}" >out'
  unset WORD && declared --output out -- sh -c 'echo "${WORD-unset}" >out' && cat out
  put options.js 'exports.host = process.env.SERVICE_HOST' 'exports.all = Object.keys(process.env).filter((name) => name.startsWith("SITE_"))'
  put build.js 'require("fs").writeFileSync("out", JSON.stringify(require("./options")))'
  _after_each x y -- 'export SERVICE_HOST=$value' --output out -- node build.js
  SITE_NAME=1 declared --output out -- node build.js && cat out
  _after_each ann bob -- 'export USER=$value' --output out -- sh -c 'echo "$USER" >out'
  put x/f x && put y/f y
  _after_each x y -- 'export OLDPWD=$PWD/$value' --output out -- sh -c 'cat "$OLDPWD/f" >out'
  _after_each /x /y -- 'export HOME=$value' --output out -- sh -c 'echo ~ >out'
}

a_variable_that_narrows_a_removal() {
  put site/shop/stale && put site/blog/precious
  PART=shop declared --output stamp -- sh -c 'rm -r "site/$PART"; echo >stamp' && find site -type f
}

the_root_where_it_is_hard_to_see() {
  for step in 'pwd | gzip -n' 'pwd | base64' 'basename "$PWD"' 'pwd | xz >x.xz; tar c --mtime=@0 x.xz; rm x.xz'; do
    for root in first second; do (enter $root && declared --output out -- sh -c "{ $step; } >out" && cksum out); done
  done
  for root in first second; do (cd $root && declared --output link -- sh -c 'ln -s "$PWD" link' && readlink link); done
}

a_command_runs_once_and_as_it_was_written() {
  PATH=$PWD/bin:$PATH && put notes/precious && simple
  put_script bin/sweep 'echo ran >>calls' '[ "$1" = -n ] || rm -r notes' 'echo >out'
  declared --output out -- sweep -n && ls notes
  put_script schema-to-cc 'echo ran >>calls; echo >out' && declared --output out -- ./schema-to-cc
  put_script sdk/gcc 'echo ran >>calls; exec gcc "$@"' && try sdk/gcc -c a.c && try sdk/gcc -shared a.o
  cat calls
}

a_wrapper_that_does_more_than_compile() {
  simple && put_script sdk/gcc 'gcc "$@" && objcopy --redefine-syms=renames a.o'
  for name in g h; do put renames "f $name" && cached_object sdk/gcc -c a.c; done
}

a_clock_macro_in_pieces() {
  for pieces in '__TIME, STAMP__' '__TIMES, TAMP__' '_, _TIMESTAMP__'; do
    printing a.c "GLUE($pieces)" '#define GLUE(a, b) a##b'
    for year in 2003 2004; do touch -d $year-02-02 a.c && try gcc -c a.c && program | grep -c "$year\|1980"; done
  done
}

a_cached_command_within_an_observed_one() {
  put a.c '#include "a.h"'
  _after_each x y -- 'put a.h "int $value;"' --output out -- sh -c "$CACHE gcc -c a.c -o out"
}

an_interpreter_with_a_relative_path() {
  put script '#!./interpreter' && chmod +x script
  _after_each echo true -- 'cp /bin/$value interpreter' --output out -- sh -c './script >out'
}

make_compares_the_times_of_folders() {
  put Makefile 'site: in' $'\tcp in site/page' 'index: pages' $'\tls pages >index'
  put in new && put site/page old && put pages/a && put index a && touch -d 2001-01-01 in pages
  declared --output site -- make site && touch -d 2000-01-01 site && declared --output site -- make site
  declared --output index -- make index && put pages/b && touch -d 2002-01-01 index
  declared --output index -- make index && cat site/page index
}

a_wrapper_over_any_earlier_output() {
  printing a.c '"x"' && put_script sdk/gcc 'exec gcc "$@"' && put_script sdk/clang 'exec clang "$@"'
  for cc in gcc clang; do
    for outcome in miss hit hit; do
      try sdk/$cc -c a.c && was $outcome && try sdk/$cc a.o -o app && was $outcome
      cksum a.o app && stat -c %a a.o app && put a.o $cc $outcome && put app $outcome && chmod 600 a.o app
    done
  done
}

the_size_of_a_log_outside_the_root() {
  put log && enter checkout
  for _ in 1 2; do declared --output out -- sh -c 'stat -c %s ../log >out; echo >>../log' && cat out; done
}

a_folder_below_a_root_that_is_reached_by_a_link() {
  for copy in one two; do
    put real-$copy/.git/HEAD && put real-$copy/data shared && mkdir real-$copy/sub && ln -s real-$copy via-$copy
    (cd via-$copy/sub && declared --output out -- sh -c 'cat ../data "$PWD/../data" >out' && cat out)
  done
  was hit
  put real-two/data edited && cd via-two/sub && declared --output out -- sh -c 'cat ../data "$PWD/../data" >out' && cat out
}

a_folder_that_is_only_named_like_a_cache() {
  enter checkout
  _after_each x y -- 'put ../go-build/flags $value' --output out -- sh -c 'cat ../go-build/flags >out'
}
