# A hit of a declared command leaves what the command would, and nothing else.

_tree() { find "$@" -printf '%p %y %m %l\n' | sort && find "$@" -type f | sort | xargs -r cksum; }

output_that_is_appended_to() {
  put_script note 'echo built >>"${1:-journal}"'
  declared --output journal -- ./note && echo 'by hand' >>journal && declared --output journal -- ./note
  for _ in 1 2 3; do declared --output rows -- ./note rows; done
  rm rows && declared --output rows -- ./note rows && was hit && cat journal rows
}

output_that_is_edited() {
  put_script squeeze 'sed -i "s/--*/-/g" draft'
  for text in a--b c---d a--b; do put draft $text && declared --output draft -- ./squeeze && cat draft; done
  was hit
}

output_that_is_made_only_if_absent() {
  for _ in 1 2; do
    declared --output config -- sh -c '[ -e config ] || echo default >config' && cat config && put config mine
  done
}

outputs_that_are_removed() {
  put_script mirror 'rm -rf site; cp -r pages site' && put pages/a a
  _mirror() { declared --input pages --output site -- ./mirror && _tree site; }
  for _ in 1 2; do
    rm -rf site && _mirror && put pages/sub/b b && _mirror && rm -r pages/sub && _mirror
  done
}

a_file_that_becomes_a_folder_or_a_link() {
  put_script change 'rm out/a; mkdir out/a; echo >out/a/f; rm -r out/b; ln -s a out/b'
  for _ in 1 2; do rm -rf out && put out/a && put out/b/c && declared --output out -- ./change && _tree out; done
  was hit
}

a_folder_that_is_renamed_into_place() {
  put_script stage 'd=$(mktemp -d stage.XXXXXX); mkdir $d/sub; echo x >$d/sub/f; mkdir -p build; mv $d build/out'
  for _ in 1 2; do rm -rf build && declared --output build/out -- ./stage && _tree build; done
  was hit
}

changes_that_are_not_declared() {
  put_script both 'echo >out.c; echo >out.h' && put_script clear 'rm -f litter; echo >out'
  for _ in 1 2; do rm -f out.? && declared --output out.c -- ./both && ls out.?; done
  declared --output out -- ./clear
  for _ in 1 2; do put litter && declared --output out -- ./clear && ls; done
  for _ in 1 2; do put scratch precious && declared --output out -- sh -c 'echo >scratch; mv scratch out' && ls; done
}

a_neighbour_in_the_output_folder() {
  mkdir site
  (until [[ -e site/mine ]]; do sleep 0.02; done && put site/theirs old) &
  declared --output site -- sh -c 'echo mine >site/mine; sleep 0.5' && wait
  put site/theirs new && declared --output site -- sh -c 'echo mine >site/mine; sleep 0.5' && was hit && cat site/*
}

output_with_its_own_time() {
  for _ in 1 2; do rm -f out && declared --output out -- touch -d 1999-05-05 out && date -r out +%F; done
  for _ in 1 2; do rm -f copy && declared --output copy -- cp -p out copy && date -r copy +%F; done
}

output_with_a_second_name() {
  _build() { declared --output out -- sh -c 'echo fresh >out'; }
  _build && put out stale && ln out alias && _build && cat alias
  rm out alias && put real stale && ln -s real out && _build && cat real
}

output_below_a_link() {
  mkdir elsewhere && enter checkout && ln -s ../elsewhere build
  for _ in 1 2; do rm -f build/out && declared --output build/out -- sh -c 'echo x >build/out' && cat ../elsewhere/out; done
  was hit
}

modes_of_outputs() {
  put in key && _fill() { declared --output out -- sh -c 'umask 027; cat in >out' && stat -c %a out; }
  put out old && _fill && chmod 600 out && _fill && rm out && _fill && was hit
  for mode in 644 600 644; do chmod $mode in && rm -f out && declared --output out -- cp in out && stat -c %a out; done
  for mode in 644 600; do put out old && chmod $mode out && declared --output out -- sh -c 'echo >out; chmod u+x out' && stat -c %a out; done
  for _ in 1 2; do rm -rf vault && declared --output vault -- sh -c 'mkdir -m 700 vault; echo >vault/key' && _tree vault; done
  was hit
}

a_log_and_a_cache_outside_the_root() {
  export HOME=$PWD/home && mkdir home && enter checkout
  for _ in 1 2; do
    declared --output out -- sh -c 'mkdir -p ~/.cache/tool; echo >~/.cache/tool/state; echo ran >>~/log; echo x >out'
  done
  was hit
  for _ in 1 2 3; do declared --output out -- sh -c 'echo ran >>~/count; wc -l <~/count >out' && cat out; done
}

the_counts_of_an_earlier_run() {
  put a.c 'int main(void) { return 0; }'
  for _ in 1 2; do try gcc --coverage -frandom-seed=x -c a.c && ls && gcc --coverage a.o -o app && ./app; done
}

names_that_need_quoting() {
  for name in 'a b' 'q"uote' $'line\nbreak' 'é>ü<' 'x) = 3' '~' 'back\slash'; do
    for value in x y x; do
      rm -rf out && put "in/$name" $value && declared --output out -- cp -r in out && cat "out/$name"
    done
    was hit && rm -r in
  done
}

a_leftover_that_is_appended_to() {
  _collect() { declared --output out -- sh -c "echo a >>list; $1" && cat out && rm -f out list; }
  for end in 'cat list >out; rm list' 'mv list other; cat other >out; rm other'; do
    put list stale && _collect "$end" && _collect "$end"
  done
  for _ in 1 2; do declared --output out -- sh -c 'rm -f list; echo a >>list; cat list >out; rm list' && rm out; done
  was hit
}

times_and_groups_of_folders_and_links() {
  _twice() { for _ in 1 2; do rm -rf out && declared --output out -- sh -c "$1" && stat -c "$2" out; done; }
  _twice 'mkdir out; touch -d 2001-01-01 out' %Y
  _twice 'ln -s nowhere out; touch -h -d 2001-01-01 out' %Y
  _twice 'echo >out; chgrp 1 out 2>/dev/null; true' %g
  for _ in 1 2; do
    rm -rf out && mkdir out && touch -d 2001-01-01 out && declared --output out -- touch out && find out -mtime -1
  done
  was hit
}

a_link_outside_the_root_that_is_moved_on() {
  export HOME=$PWD/home && put home/1/f one && put home/2/f two && ln -s 1 home/current && enter checkout
  for _ in 1 2; do declared --output out -- sh -c 'cat ~/current/f >out; ln -sfn 2 ~/current' && cat out; done
}
