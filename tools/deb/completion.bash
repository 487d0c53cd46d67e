# Completes the commands and options that `recorder --help` lists, and otherwise names of files.

_recorder() {
    local word=${COMP_WORDS[COMP_CWORD]} offered=
    if [[ $word == -* ]]; then
        offered=$("$1" "${COMP_WORDS[@]:1:COMP_CWORD>1}" --help 2>/dev/null |
            grep -oE -- '^  (-[a-zA-Z], )?--[a-z0-9-]+( / --[a-z0-9-]+)?' | grep -oE -- '--[a-z0-9-]+')
    elif ((COMP_CWORD == 1)); then
        offered=$("$1" --help 2>/dev/null | sed -n '/^Commands:/,$ s/^  \([a-z][a-z-]*\).*/\1/p')
    fi
    mapfile -t COMPREPLY < <(compgen -W "$offered" -- "$word")
}

complete -o default -F _recorder recorder
