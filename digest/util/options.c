#include "digest/util/options.h"

#include <getopt.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "cabdigest/buf.h"
#include "digest/util/log.h"

enum { MAX_OPTIONS = 128, FIRST_LONG_CODE = 256, HELP_INDENT = 30, HELP_WIDTH = 100 };

bool text_list_add(text_list *list, const char *text, size_t len)
{
    char **items = realloc(list->items, (list->count + 1) * sizeof *items);
    if (!items)
        return false;
    list->items = items;
    items[list->count] = strndup(text, len);
    if (!items[list->count])
        return false;
    list->count++;
    return true;
}

void text_list_free(text_list *list)
{
    for (size_t i = 0; i < list->count; i++)
        free(list->items[i]);
    free(list->items);
    *list = (text_list){0};
}

static bool parse_switch(const option *opt, const char *text, void *field, cd_error *err)
{
    (void)opt;
    static const char *const words[] = {"no", "yes", "false", "true", "off", "on", "0", "1"};
    for (size_t i = 0; i < COUNT_OF(words); i++) {
        if (strcasecmp(text, words[i]) == 0) {
            *(bool *)field = i % 2;
            return true;
        }
    }
    return CD_FAIL(err, CD_INVALID, "is neither yes nor no");
}

static void release_text(void *field)
{
    free(*(char **)field);
    *(char **)field = NULL;
}

static bool parse_text(const option *opt, const char *text, void *field, cd_error *err)
{
    if (!*text)
        return CD_FAIL(err, CD_INVALID, "is empty; give a %s", opt->value);
    release_text(field);
    *(char **)field = strdup(text);
    if (!*(char **)field)
        return CD_FAIL_MEMORY(err);
    return true;
}

static bool parse_texts(const option *opt, const char *text, void *field, cd_error *err)
{
    if (!*text)
        return CD_FAIL(err, CD_INVALID, "is empty; give a %s", opt->value);
    if (!text_list_add(field, text, strlen(text)))
        return CD_FAIL_MEMORY(err);
    return true;
}

static void release_texts(void *field)
{
    text_list_free(field);
}

static void put_choices(cd_buf *out, const option *opt)
{
    for (size_t i = 0; opt->choice(i); i++)
        cd_buf_printf(out, "%s%s", i ? ", " : "", opt->choice(i));
}

static bool parse_choice(const option *opt, const char *text, void *field, cd_error *err)
{
    for (size_t i = 0; opt->choice(i); i++) {
        if (strcasecmp(text, opt->choice(i)) == 0) {
            *(const char **)field = opt->choice(i);
            return true;
        }
    }
    cd_buf choices = {0};
    put_choices(&choices, opt);
    cd_error_set(err, CD_INVALID, "is unknown; choose from %s",
                 choices.data ? (const char *)choices.data : "");
    cd_buf_free(&choices);
    return false;
}

static bool check_range(const option *opt, double value, cd_error *err)
{
    if (value >= opt->min && value <= opt->max)
        return true;
    return CD_FAIL(err, CD_INVALID, "is out of range; give %.15g to %.15g", opt->min, opt->max);
}

static bool parse_number(const option *opt, const char *text, void *field, cd_error *err)
{
    char *end;
    const double value = strtod(text, &end);
    if (end != text && *end == ',' && end[1] && !end[1 + strspn(end + 1, "0123456789")])
        return CD_FAIL(err, CD_INVALID, "is not a number; write %.*s.%s", (int)(end - text), text,
                       end + 1);
    if (end == text || *end || !isfinite(value))
        return CD_FAIL(err, CD_INVALID, "is not a number");
    *(double *)field = value;
    return check_range(opt, value, err);
}

static bool parse_count(const option *opt, const char *text, void *field, cd_error *err)
{
    char *end;
    double value = strtod(text, &end);
    if (end != text && (*end == 'k' || *end == 'K' || *end == 'M')) {
        value *= *end == 'M' ? 1e6 : 1e3;
        end++;
    }
    if (end == text || *end || !isfinite(value) || fabs(value - round(value)) > 1e-6)
        return CD_FAIL(err, CD_INVALID, "is not a whole number; write one like 16000 or 16k");
    if (!check_range(opt, value, err))
        return false;
    *(uint64_t *)field = (uint64_t)round(value);
    return true;
}

const option_type option_switch = {parse_switch, .single = true};
const option_type option_text = {parse_text, release_text, .single = true};
const option_type option_texts = {parse_texts, release_texts};
const option_type option_choice = {parse_choice, .single = true};
const option_type option_number = {parse_number, .single = true};
const option_type option_count = {parse_count, .single = true};

/* An option with the place where its value goes. */
typedef struct binding {
    const option *opt;
    void *field;
    text_list *transcript;
} binding;

static size_t bind_all(const option_group *groups, binding all[MAX_OPTIONS])
{
    size_t count = 0;
    for (; groups->table; groups++)
        for (const option *opt = groups->table; opt->name && count < MAX_OPTIONS; opt++)
            all[count++] =
                (binding){opt, (char *)groups->settings + opt->offset, groups->transcript};
    return count;
}

static bool set(const binding *b, const char *dashes, const char *text, cd_error *err)
{
    cd_error cause;
    if (!b->opt->type->parse(b->opt, text, b->field, &cause))
        return CD_FAIL(err, cause.code, "%s%s \"%.120s\" %s", dashes, b->opt->name, text,
                       cause.text);
    if (!b->transcript)
        return true;
    char *line;
    if (asprintf(&line, "%s=%s", b->opt->name, text) < 0)
        return CD_FAIL_MEMORY(err);
    const bool ok = parse_texts(b->opt, line, b->transcript, err);
    free(line);
    return ok;
}

static void warn_if_replaced(const option *opt, const char *text, text_list *given)
{
    if (!given || !opt->type->single)
        return;
    /* The list has each name, followed by its value. */
    for (size_t end = given->count; end >= 2; end -= 2) {
        const char *earlier = given->items[end - 1];
        if (strcmp(given->items[end - 2], opt->name) != 0)
            continue;
        if (strcmp(earlier, text) != 0)
            log_say(LOG_LEVEL_WARNING, "%s takes one value, so \"%s\" replaces \"%s\"; remove one",
                    opt->name, text, earlier);
        break;
    }
    if (text_list_add(given, opt->name, strlen(opt->name)))
        text_list_add(given, text, strlen(text));
}

bool options_preset(const option_group *groups, cd_error *err)
{
    binding all[MAX_OPTIONS];
    for (size_t i = 0, count = bind_all(groups, all); i < count; i++)
        if (all[i].opt->preset && !set(&all[i], "", all[i].opt->preset, err))
            return false;
    return true;
}

/* Keys may be written with underscores or capitals. */
static bool is_key(const char *written, const char *name)
{
    for (; *written && *name; written++, name++)
        if ((*written == '_' ? '-' : *written | 0x20) != *name)
            return false;
    return *written == *name;
}

bool options_set(const option_group *groups, const char *name, const char *text, text_list *given,
                 cd_error *err)
{
    binding all[MAX_OPTIONS];
    for (size_t i = 0, count = bind_all(groups, all); i < count; i++) {
        if (all[i].opt->flag_only || !is_key(name, all[i].opt->name))
            continue;
        warn_if_replaced(all[i].opt, text, given);
        return set(&all[i], "", text, err);
    }
    return CD_FAIL(err, CD_INVALID, "there is no setting \"%.120s\"; --help lists them", name);
}

bool options_parse(const option_group *groups, int argc, char **argv, int *first_operand,
                   cd_error *err)
{
    text_list given = {0};
    const bool ok = options_parse_noting(groups, argc, argv, first_operand, &given, err);
    text_list_free(&given);
    return ok;
}

bool options_parse_noting(const option_group *groups, int argc, char **argv, int *first_operand,
                          text_list *given, cd_error *err)
{
    binding all[MAX_OPTIONS];
    struct option longs[MAX_OPTIONS + 1] = {{0}};
    char letters[2 * MAX_OPTIONS + 2] = ":";
    const size_t count = bind_all(groups, all);
    for (size_t i = 0, used = 1; i < count; i++) {
        const option *opt = all[i].opt;
        const int argument = opt->type == &option_switch ? optional_argument : no_argument;
        longs[i] = (struct option){opt->name, opt->value ? required_argument : argument, NULL,
                                   opt->letter ? opt->letter : FIRST_LONG_CODE + (int)i};
        if (opt->letter)
            letters[used++] = opt->letter;
        if (opt->letter && opt->value)
            letters[used++] = ':';
    }
    optind = 0; /* start afresh */
    for (int code; (code = getopt_long(argc, argv, letters, longs, NULL)) != -1;) {
        size_t i = 0;
        while (i < count && longs[i].val != code)
            i++;
        if (code == ':')
            return CD_FAIL(err, CD_INVALID, "%s needs a value", argv[optind - 1]);
        if (i == count && optopt > 0 && optopt < FIRST_LONG_CODE)
            return CD_FAIL(err, CD_INVALID, "there is no option -%c", optopt);
        if (i == count)
            return CD_FAIL(err, CD_INVALID, "there is no option %s", argv[optind - 1]);
        const char *text = optarg ? optarg : "yes";
        warn_if_replaced(all[i].opt, text, given);
        if (!set(&all[i], "--", text, err))
            return false;
    }
    *first_operand = optind;
    return true;
}

/* `column` is where the cursor stands. */
static void print_wrapped(FILE *out, int column, const char *text)
{
    for (bool first = true; *text; first = false) {
        const int len = (int)strcspn(text, " ");
        if (first ? column > HELP_INDENT - 2 : column + 1 + len > HELP_WIDTH) {
            fputc('\n', out);
            column = 0;
        }
        column +=
            fprintf(out, "%*s%.*s", column < HELP_INDENT ? HELP_INDENT - column : 1, "", len, text);
        text += len + (text[len] == ' ');
    }
    fputc('\n', out);
}

static void print_option(const option *opt, FILE *out)
{
    cd_buf text = {0};
    cd_buf_puts(&text, opt->help);
    if (opt->choice) {
        cd_buf_puts(&text, ": ");
        put_choices(&text, opt);
    }
    if (opt->preset)
        cd_buf_printf(&text, " (default %s)", opt->preset);
    int column = fprintf(out, "  ");
    if (opt->letter)
        column += fprintf(out, "-%c, ", opt->letter);
    column +=
        fprintf(out, "--%s%s%s", opt->name, opt->value ? " " : "", opt->value ? opt->value : "");
    print_wrapped(out, column, text.failed ? "" : (const char *)text.data);
    cd_buf_free(&text);
}

void options_print_help(const option_group *groups, FILE *out)
{
    for (; groups->table; groups++) {
        fprintf(out, "\n%s:\n", groups->title);
        for (const option *opt = groups->table; opt->name; opt++)
            print_option(opt, out);
    }
}

void options_release(const option_group *groups)
{
    binding all[MAX_OPTIONS];
    for (size_t i = 0, count = bind_all(groups, all); i < count; i++)
        if (all[i].opt->type->release)
            all[i].opt->type->release(all[i].field);
}
