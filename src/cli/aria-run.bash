#!/bin/bash -p
# `aria-cache run` without the wait for Node: it asks a helper process what to do, and runs the
# command itself on a miss. See src/client/helper for the other side.
#
# bash reads a script as it goes, so what a hit needs comes first. Our names start with _aria_,
# since a variable that the caller has exported would take our value to the command. With -p, bash
# reads no start-up file and no functions from the environment. It keeps to bash 3.2, for macOS.
# shellcheck disable=SC2015,SC2317

# A check of autoconf's is never cached (client/autoconf.ts), so it need not wait to hear that.
[[ ${as_nl+set} && ${1-} != -* && $* == *conftest* ]] && exec -- "$@"

[[ ${FUNCNEST-} ]] && FUNCNEST=0
_aria_dir=/tmp
[[ ${TMPDIR-} == /* ]] && _aria_dir=$TMPDIR
[[ -O ${XDG_RUNTIME_DIR-} ]] && _aria_dir=$XDG_RUNTIME_DIR
_aria_dir+=/aria-cache-$EUID

# A descriptor for the connection that is none of the caller's.
_aria_line=60
while [[ -e /dev/fd/$_aria_line ]]; do ((_aria_line++)); done

# Calls a helper of this installation that sees the same files.
_aria_call() {
  [[ -O $_aria_dir && ! -L $_aria_dir ]] || return
  local _aria_letters=- _aria_port _aria_fd _aria_greeting _aria_own
  [[ -t 2 ]] && _aria_letters+=t
  [[ /dev/fd/1 -ef /dev/fd/2 ]] && _aria_letters+=m
  for _aria_address in "$_aria_dir"/at-*; do
    [[ -O $_aria_address ]] &&
      read -r _aria_port _aria_pid _aria_fd _aria_greeting _aria_proof _aria_own 2>/dev/null <"$_aria_address" &&
      [[ $0 -ef $_aria_own ]] || continue
    if [[ -e /proc/$$/ns ]]; then
      # In a container, its process id may be another's. Only the helper has its address open.
      [[ /proc/$_aria_pid/fd/$_aria_fd -ef $_aria_address &&
        /proc/$_aria_pid/ns/mnt -ef /proc/$$/ns/mnt && /proc/$_aria_pid/root -ef / &&
        /proc/$_aria_pid/ns/pid -ef /proc/self/ns/pid && /proc/$_aria_pid/ns/net -ef /proc/$$/ns/net ]] || continue
    else
      kill -0 "$_aria_pid" 2>/dev/null || continue
      _aria_letters+=f
      { umask && printf '\0' && printf '%s\0' "$PWD" "$@" && /usr/bin/env -0; } >"$_aria_dir/request-$$"
    fi
    eval "command exec $_aria_line<>/dev/tcp/127.0.0.1/\$_aria_port" 2>/dev/null || continue
    echo "$_aria_greeting $$ $# $_aria_letters" >&"$_aria_line"
    return
  done
  return 1
}

# Waits for an instruction: the name of a file to run. The helper says `wait` while it is busy.
_aria_listen() {
  local _aria_said _aria_since _aria_patience=10
  while _aria_since=$SECONDS; do
    if read -r -t 3 -u "$_aria_line" _aria_said _aria_order 2>/dev/null; then
      [[ $_aria_said == "$_aria_proof" ]] || return
      [[ $_aria_order == 0 ]] && exit 0
      [[ $_aria_order == wait ]] || return 0
    elif ((SECONDS - _aria_since < 2)); then
      return 1
    elif ! read -r _aria_said 2>/dev/null <"/proc/$_aria_pid/stat" ||
      [[ $_aria_said != *') '[RD]* ]] || ((!--_aria_patience)); then
      # It is not just hashing a huge file. Without its address it writes nothing more.
      command -p rm -f "$_aria_address"
      return 1
    fi
  done
}

_aria_state=alone
# Within an observed command, what a helper read and wrote would not be seen.
if [[ ${ARIA_CACHE_OBSERVED-} ]]; then
  _aria_state=dropped
elif _aria_call "$@"; then
  _aria_state=dropped
  _aria_listen && _aria_state=instructed
fi

# Sets _aria_self to this file's path without a link at its end.
_aria_find_self() {
  local _aria_target
  _aria_self=$0
  [[ $_aria_self == /* ]] || _aria_self=$PWD/$0
  while [[ -L $_aria_self ]] && _aria_target=$(command -p readlink "$_aria_self"); do
    [[ $_aria_target == /* ]] || _aria_target=${_aria_self%/*}/$_aria_target
    _aria_self=$_aria_target
  done
}

_aria_hang_up() {
  eval "exec $_aria_line>&-"
}

# Becomes a program. A byte that we took from its input goes first.
_aria_exec() {
  _aria_hang_up
  if [[ ${_aria_byte+taken} ]]; then
    exec "$@" < <(
      if [[ $_aria_byte ]]; then printf %s "$_aria_byte"; else printf '\0'; fi
      exec 2>/dev/null && command -p cat
    )
  fi
  exec "$@"
}

# Does without a helper: through Node, or if there is none, by just running the command.
_aria_go_alone() {
  if [[ ! ${ARIA_CACHE_OBSERVED-} ]] && type -P node >/dev/null; then
    _aria_find_self
    _aria_exec node "${_aria_self%/*}/run.bundle.cjs" aria-run "$@"
  fi
  while [[ ${1-} == -* && $1 != -- ]]; do
    case $1 in
      --*=*) ;;
      --input | --output | --env | --depfile | --root | --cache-remote | --cache-auth | --cache-local-size | --cache-executor*) shift ;;
    esac
    shift
  done
  [[ ${1-} == -- ]] && shift
  (($#)) && _aria_exec -- "$@"
  echo 'aria-cache: name a command' >&2
  exit 2
}

# The helper must hold nothing of this call: a build waits for all who have its pipes.
_aria_become_helper() {
  local _aria_name _aria_node
  _aria_node=$(type -P node) || exit
  [[ $_aria_node == /* ]] || _aria_node=$PWD/$_aria_node
  for _aria_name in /dev/fd/*; do
    ((${_aria_name##*/} > 2 && ${_aria_name##*/} != 255)) && eval "exec ${_aria_name##*/}>&-"
  done
  # A version manager's shim may need the caller's folder and variables to find the real Node.
  [[ $(command -p head -c 2 "$_aria_node") == '#!' || $_aria_node == */shims/* || $_aria_node == */.volta/* ]] &&
    _aria_node=$("$_aria_node" -p process.execPath)
  cd / || exit
  for _aria_name in d f n t u v; do ulimit -S "-$_aria_name" hard; done
  # V8's optimizer takes more time from a build than it gives back.
  exec /usr/bin/env -i "TMPDIR=$_aria_dir" "ARIA_CACHE_HELPER_IDLE=${ARIA_CACHE_HELPER_IDLE-}" \
    ${_aria_setsid:+"$_aria_setsid"} "$_aria_node" --max-semi-space-size=4 --no-opt "${_aria_self%/*}/helper.bundle.cjs" "$_aria_dir" "$_aria_self"
}

# Of the calls that come together, one starts a helper and all wait for it, for up to 3 seconds.
_aria_start_helper() {
  local _aria_started _aria_setsid _aria_tries
  [[ -e $_aria_dir ]] || command -p mkdir -m 700 "$_aria_dir" 2>/dev/null
  [[ -d $_aria_dir && -O $_aria_dir && ! -L $_aria_dir ]] || return
  if (set -C && : >"$_aria_dir/starting") 2>/dev/null; then
    _aria_find_self
    # Either way it leaves the build's process group, and Ctrl-C does not reach it.
    _aria_setsid=$(type -P setsid) || set -m
    _aria_become_helper "$@" </dev/null >/dev/null 2>&1 &
    _aria_started=$!
    set +m
    disown
  fi
  for ((_aria_tries = 0; _aria_tries < 300; _aria_tries++)); do
    [[ -e $_aria_dir/starting ]] || return 0
    [[ $_aria_started ]] && ! kill -0 "$_aria_started" 2>/dev/null && break
    command -p sleep 0.01
  done
  command -p rm -f "$_aria_dir/starting"
}

# A write to a helper that has died must not end us.
_aria_tell() {
  trap '' PIPE
  echo "$*" >&"$_aria_line" 2>/dev/null
  trap - PIPE
}

# A pipe that has ended is ready to read, and no longer is once it has a writer again.
_aria_has_input_ended() {
  read -r -t 0 && { ! read -r -t 0; } 9>/dev/stdin
}

# Says whether standard input is empty, and which other descriptors a command would have.
_aria_tell_feeds() {
  local _aria_answer=empty _aria_fd
  if [[ -f /dev/stdin ]]; then
    [[ -s /dev/stdin ]] && _aria_answer=unread
  elif [[ (-p /dev/stdin || -S /dev/stdin) && ! -e /proc/$$/ns ]]; then
    _aria_state=dropped
    return
  elif [[ -p /dev/stdin ]]; then
    { _aria_has_input_ended || { command -p sleep 0.03 && _aria_has_input_ended; }; } 2>/dev/null ||
      _aria_answer=unread
  elif [[ -S /dev/stdin ]]; then
    # A parent program often leaves its socket open unused. Only reading can tell.
    LC_ALL=C IFS='' read -r -t 0.03 -n 1 -d '' _aria_byte && _aria_answer=unread || unset _aria_byte
  fi
  for _aria_fd in 3 4 5 6 7 8 9; do
    [[ -e /dev/fd/$_aria_fd ]] && _aria_answer+=" $_aria_fd"
  done
  _aria_tell "$_aria_answer"
}

_aria_forward() {
  _aria_signal=$1 _aria_woken=yes
  [[ ${_aria_child-} ]] && kill -s "$1" "$_aria_child" 2>/dev/null
}

# Passes a stream on, and keeps it in a file. It fails with 2 if it could not pass it on. A command
# that is cleaning up after Ctrl-C must still be able to write.
_aria_copy() {
  trap '' INT TERM HUP QUIT
  _aria_hang_up
  command -p tee "$1" 2>/dev/null | command -p cat
  return $((PIPESTATUS[1] ? 2 : PIPESTATUS[0] != 0))
}

# Runs _aria_command, keeping what it prints in files. That is `held` back, or shown `live`, or
# shown with both streams `merged`.
_aria_run() {
  local _aria_out=$_aria_stem.stdout _aria_err=$_aria_stem.stderr _aria_whole=whole _aria_copiers=() _aria_name
  _aria_mode=$1 _aria_child=
  if [[ $1 == held ]]; then
    [[ ${_aria_status-} ]] && : >"$_aria_out" 2>"$_aria_err"
  else
    command -p mkfifo -m 600 "$_aria_out-pipe" "$_aria_err-pipe" 2>/dev/null || { _aria_state=dropped && return; }
    _aria_copy "$_aria_out" <"$_aria_out-pipe" &
    _aria_copiers+=($!)
    _aria_out+=-pipe
    if [[ $1 == live ]]; then
      _aria_copy "$_aria_err" <"$_aria_err-pipe" >&2 &
      _aria_copiers+=($!)
    fi
    [[ $1 == live ]] && _aria_err+=-pipe || _aria_err=$_aria_out
  fi

  for _aria_name in INT TERM HUP QUIT; do
    # shellcheck disable=SC2064
    trap "_aria_forward $_aria_name" $_aria_name
  done
  # It runs in the background so that we can hand it our signals. There bash would ignore two.
  (trap - INT QUIT && _aria_hang_up && _aria_command) </dev/null >>"$_aria_out" 2>>"$_aria_err" &
  _aria_child=$! _aria_woken=yes
  [[ ${_aria_signal-} ]] && _aria_forward "$_aria_signal"
  while [[ $_aria_woken ]]; do
    _aria_woken=
    wait "$_aria_child" 2>/dev/null
    _aria_status=$?
  done
  trap - INT TERM HUP QUIT
  if [[ ${_aria_signal-} ]]; then
    # Its last words may still be on their way, but a child that it has left may hold the pipes.
    [[ $1 == held ]] || command -p sleep 0.1
    _aria_state=dropped
    return
  fi
  for _aria_name in "${_aria_copiers[@]}"; do
    wait "$_aria_name" 2>/dev/null
    case $? in
      1) _aria_whole=partial ;;
      2) ((_aria_status)) || _aria_status=1 ;;
    esac
  done
  _aria_tell "$_aria_status $_aria_whole"
}

if [[ $_aria_state == alone ]] && _aria_start_helper "$@" && _aria_call "$@"; then
  _aria_listen && _aria_state=instructed
fi
while [[ $_aria_state == instructed ]]; do
  _aria_stem=$_aria_dir/$_aria_order
  # shellcheck source=/dev/null
  { [[ -r $_aria_stem.bash ]] || break; } && . "$_aria_stem.bash"
  [[ $_aria_state == instructed ]] && _aria_listen || _aria_state=dropped
done
[[ ${_aria_status-} ]] || _aria_go_alone "$@"

# The command has run, and the helper has no more to say.
if [[ $_aria_mode == held ]]; then
  command -p cat "$_aria_stem.stdout" 2>/dev/null
  command -p cat "$_aria_stem.stderr" >&2 2>/dev/null
fi
[[ ${_aria_signal-} ]] && ((_aria_status > 128)) && kill -s "$_aria_signal" $$
exit "$_aria_status"
