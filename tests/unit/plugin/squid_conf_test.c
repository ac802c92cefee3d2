#include <criterion/criterion.h>
#include <ftw.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cabdigest/buf.h"
#include "plugin/squid/site/conf_reader.h"
#include "plugin/squid/site/site_conf.h"

static char folder[] = "/tmp/squid-conf-XXXXXX";

static void enter_folder(void)
{
    cr_assert(mkdtemp(folder));
    cr_assert_eq(chdir(folder), 0);
    cr_assert_eq(mkdir("etc", 0700), 0);
}

static int remove_entry(const char *path, const struct stat *info, int type, struct FTW *place)
{
    (void)info, (void)type, (void)place;
    return remove(path);
}

static void remove_folder(void)
{
    nftw(folder, remove_entry, 4, FTW_DEPTH | FTW_PHYS);
}

TestSuite(squid_conf, .init = enter_folder, .fini = remove_folder);

static void write_file(const char *path, const char *text)
{
    FILE *file = fopen(path, "w");
    cr_assert(file);
    fputs(text, file);
    fclose(file);
}

static bool transcribe(void *out, const squid_directive *d, cd_error *err)
{
    (void)err;
    cd_buf_printf(out, "%s%.*s@%ju", d->is_generated ? "+" : "", SLICE_ARG(d->name),
                  (uintmax_t)d->first_line);
    for (slice rest = d->arguments; rest.len > 0;) {
        const slice word = squid_conf_word(&rest);
        if (word.len > 0)
            cd_buf_printf(out, "[%.*s]", SLICE_ARG(word));
    }
    cd_buf_puts(out, " ");
    return true;
}

/* `expected` is the transcript, followed by the error if there is one. */
static void expect_walk(const char *text, const char *expected)
{
    write_file("etc/squid.conf", text);
    cd_buf got = {0};
    cd_error err;
    const bool ok = squid_conf_walk("etc/squid.conf", transcribe, &got, NULL, &err);
    cd_buf_puts(&got, ok ? "" : err.text);
    cr_expect_str_eq((const char *)got.data, expected);
    cd_buf_free(&got);
}

Test(squid_conf, lines_are_read_as_squid_reads_them)
{
    expect_walk("  # comment\r\n\r\n\ta  b\tc#d # e\r\nlast", "a@3[b][c#d] last@4 ");
    expect_walk("a b \\\r\n# between\n\n   c\\\n  d\ne", "a@1[b][cd] e@6 ");
    expect_walk("\xEF\xBB\xBF"
                "a \"b c\" 'd' x${process_number}y ${other}\n",
                "a@1[b c][d][x1y][${other}] ");
    expect_walk("a\n# Peering for x\nb\n# End of peering.\nc\n", "a@1 +b@3 c@5 ");
}

Test(squid_conf, conditionals_select_the_first_workers_lines)
{
    expect_walk("if ${process_number} = 1\na\nelse\nb\nendif\nif 1=2\nc\nelse\nd\nendif\n",
                "a@2 d@9 ");
    expect_walk("if false\na\nif true\nb\nendif\nc\nendif\n", "b@4 ");
}

Test(squid_conf, includes_nest_and_are_applied_in_place)
{
    cr_assert_eq(mkdir("etc/conf d", 0700), 0);
    write_file("etc/conf d/2.conf", "two\n# Peering for x\nours\n");
    write_file("etc/conf d/1.conf", "include inner\none\n");
    write_file("etc/inner", "inner\n");
    expect_walk("a\ninclude \"conf d/*.conf\" absent/* inner\nz\n",
                "a@1 include@2[conf d/*.conf][absent/*][inner] include@1[inner] inner@1 one@2 "
                "two@1 +ours@3 inner@1 z@3 ");
}

Test(squid_conf, an_error_names_its_file_and_line)
{
    expect_walk("\nif true\n", "etc/squid.conf:2: `if` has no `endif`");
    expect_walk("else\n", "etc/squid.conf:1: `else` has no `if`");
    write_file("etc/inner", "\n\nif maybe\n");
    expect_walk("include inner\n", "include@1[inner] etc/inner:3: the condition \"maybe\" is not "
                                   "true, false or N = N");
    cr_assert_eq(mkfifo("etc/pipe", 0600), 0);
    expect_walk("include pipe\n", "include@1[pipe] etc/pipe: not a regular file");

    write_file("etc/squid.conf", "include squid.conf squid.conf\n");
    site_conf conf = site_conf_read(&(squid_settings){.conf = (char[]){"etc/squid.conf"}});
    cr_expect(!conf.is_known && strstr(conf.error.text, "squid.conf:1: too many nested includes"));
    site_conf_free(&conf);
}

Test(squid_conf, a_site_is_read_again_when_an_included_file_appears)
{
    const squid_settings settings = {.conf = (char[]){"etc/squid.conf"}};
    write_file(settings.conf, "http_port 3129 intercept\nhttp_port 3128\nread_timeout 1.5 Minutes\n"
                              "ssl_bump splice all\ninclude *.more\n");
    site_conf conf = site_conf_read(&settings);
    cr_expect(conf.is_known && !conf.bumps_tls && conf.plain_port.port == 3128);
    cr_expect_eq((int)conf.read_timeout_s, 90);
    cr_expect_not(site_conf_is_outdated(&conf));
    usleep(20000); /* a file's times advance with the kernel's tick */
    write_file("etc/tls.more", "ssl_bump bump all\n");
    cr_expect(site_conf_is_outdated(&conf));
    site_conf_free(&conf);
    conf = site_conf_read(&settings);
    cr_expect(conf.bumps_tls);
    site_conf_free(&conf);
}
