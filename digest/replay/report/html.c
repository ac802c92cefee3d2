/* The report as one page. It has no script and loads nothing, and its policy forbids both. */
#include "digest/replay/report/chart.h"
#include "digest/replay/report/input.h"
#include "digest/replay/report/plots.h"
#include "digest/replay/report/report.h"

static const char head[] =
    "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\n"
    "<meta http-equiv=\"Content-Security-Policy\" "
    "content=\"default-src 'none'; style-src 'unsafe-inline'\">\n"
    "<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n";

static const char style[] =
    ":root{color-scheme:light dark;--page:#fff;--ink:#1c2430;--soft:#5a6575;--rule:#dfe3e9;"
    "--card:#f5f7fa;--good:#17794a;--bad:#b5480f}\n"
    "@media(prefers-color-scheme:dark){:root{--page:#14181e;--ink:#e4e8ee;--soft:#9aa5b4;"
    "--rule:#2d343e;--card:#1d232b;--good:#4cc38a;--bad:#f0915a}}\n"
    "body{font:15px/1.5 system-ui,sans-serif;color:var(--ink);background:var(--page);"
    "max-width:1040px;margin:0 auto;padding:24px 20px 48px;overflow-wrap:anywhere}\n"
    "h1{font-size:26px;margin:0 0 4px}h2{font-size:19px;margin:40px 0 12px}"
    "h3{font-size:16px;margin:32px 0 8px}h4{margin:28px 0 0}#savings table{margin-top:24px}"
    "p{margin:6px 0}.soft,dd,th{color:var(--soft)}\n"
    "#verdict{background:var(--card);border-left:5px solid var(--soft);border-radius:6px;"
    "padding:14px 20px;margin:20px 0}#verdict h2{margin:0 0 6px;font-size:22px}\n"
    "#verdict.peer{border-color:var(--good)}#verdict.do-not-peer{border-color:var(--bad)}\n"
    "#faults{color:var(--bad)}pre{background:var(--page);border:1px solid var(--rule);"
    "border-radius:4px;padding:8px 12px;margin:12px 0 4px;white-space:pre-wrap}"
    "pre span{display:inline-block}#verdict h3{margin:14px 0 0}ul{margin:4px 0;padding-left:20px}\n"
    ".scroll{overflow-x:auto}table{border-collapse:collapse;width:100%;white-space:nowrap;"
    "font-variant-numeric:tabular-nums}"
    "th{font-weight:500;white-space:normal;overflow-wrap:normal;vertical-align:bottom}\n"
    "td,th{padding:5px 10px;border-bottom:1px solid var(--rule);text-align:right}"
    ".l{text-align:left}\n"
    "#savings td:first-child{white-space:normal;overflow-wrap:normal}"
    ".scene tr>:first-child{position:sticky;left:0;background:var(--page)}"
    "#reading td:last-child{white-space:normal;width:100%}\n"
    ".bars{display:grid;grid-template-columns:max-content 1fr max-content;gap:6px 10px;"
    "align-items:center;margin-top:8px;font-size:13px}"
    ".bars>:nth-child(3n){text-align:right;font-variant-numeric:tabular-nums}"
    ".bar{display:block;height:16px;border-radius:2px;background:currentColor}\n"
    ".charts{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(400px,100%),1fr));"
    "gap:20px 36px;margin-top:20px}figure{margin:0}figcaption{font-weight:600;font-size:14px}\n"
    "svg{display:block;width:100%}text{font-size:11px;fill:var(--soft)}.small{font-size:10px}"
    ".strong{fill:var(--ink)}.middle{text-anchor:middle}.end{text-anchor:end}\n"
    ".grid{stroke:var(--rule)}.axis{stroke:var(--soft);stroke-width:.7}"
    "circle{fill:currentColor}\n"
    ".line{fill:none;stroke:currentColor;stroke-width:1.8;stroke-linejoin:round}"
    ".line.level{stroke-dasharray:5 4;stroke-width:1.3}\n"
    ".legend{display:flex;flex-wrap:wrap;justify-content:center;gap:0 16px;list-style:none;"
    "margin:0;padding:0;font-size:13px}\n"
    "i{display:inline-block;width:16px;margin:0 6px 3px 0;border-top:3px solid}"
    "i.level{border-top:2px dashed}\n"
    "dl{display:grid;grid-template-columns:max-content 1fr;gap:2px 20px}dd{margin:0}\n"
    ".c0{color:#2b7bd6}.c1{color:#e2711d}.c2{color:#1f9e72}.c3{color:#9467d6}.c4{color:#c9a00a}"
    ".c5{color:#d1568f}.c6{color:#2aa7b8}.c7{color:#96684a}.c8{color:#98a1ae}"
    ".c9{color:var(--ink)}\n"
    "@media(max-width:600px){body{padding:16px 12px 32px}#verdict{padding:12px}"
    "table{font-size:13px}td,th{padding:5px 4px}text{font-size:15px}"
    "#savings tr{display:grid;grid-template-columns:repeat(4,1fr)}"
    "#savings tr>:first-child{grid-column:1/-1;border:0;padding-bottom:0;font-weight:600}"
    "dl{display:block}dd{margin-bottom:8px}}\n";

static void put_element(const char *tag, const char *text, FILE *out)
{
    fprintf(out, "<%s>", tag);
    html_text(text, out);
    fprintf(out, "</%s>\n", tag);
}

/* These two free what they print. */

static void put_sentences(const char *attributes, text_list *sentences, FILE *out)
{
    fprintf(out, "<div %s>\n", attributes);
    for (size_t i = 0; i < sentences->count; i++)
        put_element("p", sentences->items[i], out);
    fputs("</div>\n", out);
    text_list_free(sentences);
}

static void put_table(text_table table, FILE *out)
{
    const size_t columns = strlen(table.align);
    fputs("<div class=\"scroll\"><table>\n", out);
    for (size_t i = 0; i < table.cells.count; i++) {
        const size_t column = i % columns;
        const char *tag = i < columns ? "th" : "td";
        fprintf(out, "%s<%s%s>", column ? "" : "<tr>", tag,
                table.align[column] == 'l' ? " class=\"l\"" : "");
        html_text(table.cells.items[i], out);
        fprintf(out, "</%s>%s", tag, column + 1 < columns ? "" : "</tr>\n");
    }
    fputs("</table></div>\n", out);
    text_list_free(&table.cells);
}

static void put_input(const sim_results *sim, FILE *out)
{
    fputs("<h1>What peering would gain</h1>\n<p id=\"inputs\">", out);
    for (size_t i = 0; i == 0 || i < sim->config->path_count; i++) {
        fputs(i ? ", " : "From ", out);
        html_text(input_name(sim, i), out);
    }
    fputs("</p>\n", out);
    text_list sentences = {0};
    describe_input(sim, &sentences);
    put_sentences("class=\"soft\"", &sentences, out);
    describe_problems(sim, &sentences);
    put_sentences("id=\"faults\"", &sentences, out);
}

static void put_readings(const trace_summary *log, FILE *out)
{
    fputs("<section id=\"reading\">\n<h2>How the log was read</h2>\n", out);
    for (size_t i = 0; i < log->reading_count; i++) {
        text_list sentences = {0};
        describe_reading(&log->readings[i], &sentences);
        put_sentences("class=\"soft\"", &sentences, out);
        put_table(reading_table(&log->readings[i]), out);
    }
    fputs("</section>\n", out);
}

/* A narrow screen breaks the line only between flags. */
static void put_command(const char *flags, FILE *out)
{
    fputs("<pre>peerd", out);
    while (*flags) {
        const char *next = strstr(flags, " --");
        const int len = (int)(next ? (size_t)(next - flags) : strlen(flags));
        fputs(" <span>", out);
        html_text(phrase_of("%.*s", len, flags).text, out);
        fputs("</span>", out);
        flags += len + (next != NULL);
    }
    fputs("</pre>\n", out);
}

static void put_verdict(const verdict *v, FILE *out)
{
    fprintf(out, "<section id=\"verdict\" class=\"%s\">\n", answer_names[v->answer]);
    put_element("h2", v->headline, out);
    for (size_t i = 0; i < v->reasons.count; i++)
        put_element("p", v->reasons.items[i], out);
    if (v->choice)
        put_command(v->peerd_flags, out);
    for (const log_format_advice *f = advised_formats;
         f < advised_formats + v->advised_format_count; f++) {
        put_element("p", phrase_of("For %s:", f->where).text, out);
        put_element("code", f->format, out);
    }
    fputs("<h3>It assumes</h3>\n<ul>\n", out);
    for (size_t i = 0; i < v->assumptions.count; i++)
        put_element("li", v->assumptions.items[i], out);
    fputs("</ul></section>\n", out);
}

static void put_savings(const sim_results *sim, const savings *s, FILE *out)
{
    const phrase caches = caches_phrase(&sim->primary->caches);
    fputs("<section id=\"savings\">\n", out);
    put_element("h2", phrase_of("What peering saves, with %s", caches.text).text, out);
    fputs("<div class=\"charts\">\n", out);
    plot_savings(sim, s, out);
    fputs("</div>\n", out);
    put_table(savings_table(sim, s), out);
    text_list notes = {0};
    describe_savings(sim, s, &notes);
    put_sentences("class=\"soft\"", &notes, out);
    fputs("</section>\n", out);
}

static void put_scenario(const sim_results *sim, const scenario *sc, FILE *out)
{
    fputs("<section class=\"scene\">\n", out);
    put_element("h3", scenario_phrase(sim, sc).text, out);
    text_list details = {0};
    put_table(results_table(sim, sc), out);
    describe_details(sim, sc, &details);
    put_sentences("class=\"soft\"", &details, out);
    fputs("<div class=\"charts\">\n", out);
    plot_costs(sim, sc, out);
    plot_budgets(sim, sc, out);
    fputs("</div>\n", out);
    if (has_timelines(sim, sc)) {
        fprintf(out, "<h4>The controller, segment by segment%s</h4>\n<div class=\"charts\">\n",
                sc->caches.nodes > 1 ? " at the first node" : "");
        plot_timelines(sim, sc, out);
        fputs("</div>\n<p class=\"soft\">The input ends inside the last segment, which may so far "
              "have spent more than its budget from earlier savings.</p>\n",
              out);
    }
    fputs("</section>\n", out);
}

static void put_staleness(const sim_results *sim, const staleness_table *t, FILE *out)
{
    const phrase caches = caches_phrase(t->points[0][0].caches);
    put_element("h2", phrase_of("Errors against the update interval, for %s", caches.text).text,
                out);
    fputs("<div class=\"charts\">\n", out);
    plot_staleness(sim, t, out);
    fputs("</div>\n", out);
}

static void put_glossary(const sim_results *sim, FILE *out)
{
    fputs("<h2>The strategies</h2>\n<dl>\n", out);
    for (size_t i = 0; strategy_name(i); i++) {
        bool was_run = false;
        for (size_t r = 0; r < sim->result_count; r++)
            was_run |= strcmp(sim->results[r].name, strategy_name(i)) == 0;
        if (was_run) {
            put_element("dt", strategy_name(i), out);
            put_element("dd", strategy_summary(strategy_name(i)), out);
        }
    }
    fputs("</dl>\n", out);
}

void report_html(const sim_results *sim, const verdict *v, FILE *out)
{
    fprintf(out, "%s<title>digest-replay: ", head);
    html_text(input_name(sim, 0), out);
    fprintf(out, "</title>\n<style>\n%s</style></head><body>\n", style);
    put_input(sim, out);
    put_verdict(v, out);
    if (v->savings.count > 0)
        put_savings(sim, &v->savings, out);
    if (sim->trace.reading_count > 0)
        put_readings(&sim->trace, out);
    fputs("<h2>The paper's cost</h2>\n", out);
    text_list params = {0};
    describe_params(sim, &params);
    put_sentences("class=\"soft\"", &params, out);
    put_scenario(sim, sim->primary, out);
    for (const scenario *sc = sim->scenarios; sc < sim->scenarios + sim->scenario_count; sc++)
        if (sc != sim->primary)
            put_scenario(sim, sc, out);
    for (size_t i = 0; i < sim->staleness_count; i++)
        put_staleness(sim, &sim->staleness[i], out);
    put_glossary(sim, out);
    fputs("</body></html>\n", out);
}
