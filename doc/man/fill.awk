# Usage: PROGRAM --help | awk -v program=NAME -f fill.awk - TEMPLATE
#
# Fills a template from a program's help, so that no list of options can go stale. A line that is
# just one of the markers at the end of this file is replaced, and so is @PROGRAM@.

# The help: a title ends with a colon, an entry is indented, and its text may go on further in.
NR == FNR {
    if (/^[A-Z].*:$/) {
        title = substr($0, 1, length($0) - 1)
    } else if (title != "" && /^  [^ ]/) {
        count++
        group[count] = title
        term[count] = substr($0, 3)
        if (match(term[count], /  +/)) {
            text[count] = substr(term[count], RSTART + RLENGTH)
            term[count] = substr(term[count], 1, RSTART - 1)
        }
        if (match(term[count], /^-[a-z], /)) {
            letter[count] = substr(term[count], 1, 2)
            term[count] = substr(term[count], 5)
        }
        name[count] = term[count]
        if (match(term[count], / /)) {
            name[count] = substr(term[count], 1, RSTART - 1)
            value[count] = substr(term[count], RSTART + 1)
        }
    } else if (count > 0 && sub(/^   +/, "")) {
        text[count] = text[count] (text[count] == "" ? "" : " ") $0
    }
    next
}

function is_option(i) {
    return name[i] ~ /^--/
}

# peerd's first group is for the command line alone.
function is_key(i) {
    return is_option(i) && group[i] != group[1]
}

function starts_group(i) {
    return group[i] != group[i - 1]
}

# Text for scdoc, with nothing in it taken as markup.
function plain(s) {
    gsub(/[\\*_]/, "\\\\&", s)
    return s
}

function man_entry(i, bold, between) {
    printf "*%s*%s\n", plain(bold), value[i] == "" ? "" : between "_" plain(value[i]) "_"
    printf "\t%s%s.\n\n", text[i] ~ /^[A-Za-z]/ ? "" : "\\", plain(text[i])
}

function man_commands(    i) {
    for (i = 1; i <= count; i++)
        if (!is_option(i))
            man_entry(i, name[i], " ")
}

function man_options(    i) {
    for (i = 1; i <= count; i++) {
        if (!is_option(i))
            continue
        if (starts_group(i) && group[i] != "Options")
            printf "## %s\n\n", group[i]
        man_entry(i, (letter[i] == "" ? "" : letter[i] ", ") name[i], " ")
    }
}

function man_keys(    i) {
    for (i = 1; i <= count; i++) {
        if (!is_key(i))
            continue
        if (starts_group(i))
            printf "## %s\n\n", group[i]
        if (value[i] == "")
            value[i] = "yes|no"
        man_entry(i, substr(name[i], 3), " = ")
    }
}

function comment(s,    words, n, i, line) {
    n = split(s, words, " ")
    line = "#"
    for (i = 1; i <= n; i++) {
        if (length(line " " words[i]) > 80) {
            print line
            line = "#"
        }
        line = line " " words[i]
    }
    print line
}

# Each key, commented out, with its default if that is a value and not a phrase.
function config_keys(    i, said, shown) {
    for (i = 1; i <= count; i++) {
        if (!is_key(i))
            continue
        if (starts_group(i))
            printf "\n### %s\n", group[i]
        said = text[i]
        shown = value[i] == "" ? "no" : "<" value[i] ">"
        if (match(said, / \(default [^ ]+\)$/)) {
            shown = substr(said, RSTART + 10, RLENGTH - 11)
            said = substr(said, 1, RSTART - 1)
        }
        print ""
        comment(said ".")
        printf "#%s = %s\n", substr(name[i], 3), shown
    }
}

# What may follow an option: a list of words, a file, or anything.
function takes(i,    said) {
    said = text[i]
    sub(/ \(default [^)]*\)$/, "", said)
    if (match(said, /: [a-z0-9-]+(, [a-z0-9-]+)+$/)) {
        said = substr(said, RSTART + 2)
        gsub(/,/, "", said)
        return said
    }
    return value[i] ~ /^(FILE|DIR|PATH)$/ ? "FILE" : "ANY"
}

function bash_tables(    i, options, commands) {
    print "    local -A takes=("
    for (i = 1; i <= count; i++) {
        if (is_option(i))
            options = options " " name[i]
        else
            commands = commands " " name[i]
        if (is_option(i) && value[i] != "")
            printf "        [%s]='%s'%s\n", name[i], takes(i),
                letter[i] == "" ? "" : " [" letter[i] "]='" takes(i) "'"
    }
    print "    )"
    printf "    local options='%s'\n", substr(options, 2)
    printf "    local commands='%s'\n", substr(commands, 2)
}

count == 0 {
    print "fill.awk: " program " printed no options" > "/dev/stderr"
    exit 1
}
$0 == "@MAN_COMMANDS@" { man_commands(); next }
$0 == "@MAN_OPTIONS@" { man_options(); next }
$0 == "@MAN_KEYS@" { man_keys(); next }
$0 == "@CONFIG_KEYS@" { config_keys(); next }
$0 == "@BASH_TABLES@" { bash_tables(); next }
{ gsub(/@PROGRAM@/, program); print }
