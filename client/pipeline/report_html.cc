#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>
#include <absl/strings/str_replace.h>

#include <algorithm>
#include <cmath>

#include "client/pipeline/report.h"
#include "common/runtime.h"

namespace beacon {
namespace {

constexpr char kHead[] = R"(<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<style>
:root { color-scheme: light dark; --ours: #1f77d0; --rtn: #d9822b; --line: #8884 }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h1, td:first-child, li { overflow-wrap: anywhere }
.facts { display: flex; flex-wrap: wrap; gap: 1rem 2.5rem }
.facts b { display: block; font-size: 1.3rem }
svg { width: 100%; font-size: 12px } svg text { fill: currentColor } svg line { stroke: var(--line) }
.ours { fill: var(--ours); color: var(--ours) } .rtn { fill: var(--rtn); color: var(--rtn) }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid var(--line); padding: .2rem .5rem; text-align: right }
th:first-child, td:first-child { text-align: left }
</style>
)";

std::string Escape(const std::string& text) {
  return absl::StrReplaceAll(text,
                             {{"&", "&amp;"}, {"<", "&lt;"}, {">", "&gt;"}, {"\"", "&quot;"}});
}

std::string Percent(double fraction) { return absl::StrFormat("%.3g%%", 100 * fraction); }

std::string Fact(const std::string& value, const std::string& label) {
  return absl::StrCat("<div><b>", value, "</b>", label, "</div>\n");
}

std::string Facts(const Report& report) {
  std::string facts =
      Fact(FormatBytes(report.bytes_before) + " → " + FormatBytes(report.bytes_after), "size") +
      Fact(absl::StrFormat("%.2f", report.bits_per_weight), "bits per quantized weight");
  if (report.file_bits_per_weight > 0) {
    facts += Fact(absl::StrFormat("%.2f", report.file_bits_per_weight), "bits per weight overall");
  }
  facts += Fact(absl::StrFormat("%.1f s", report.seconds), "time");
  facts += Fact(absl::StrCat(report.samples), absl::StrCat("samples, ", report.tokens, " tokens"));
  if (const HeldOutReport& check = report.held_out; check.samples > 0) {
    facts += Fact(absl::StrFormat("%.3g", check.kl),
                  absl::StrCat("KL on ", check.tokens, " unseen tokens of ", Escape(check.source)));
  }
  if (const TuningReport& tuning = report.tuning; tuning.trained_samples > 0) {
    facts += Fact(absl::StrFormat("%.3g → %.3g", tuning.kl_before, tuning.kl_after),
                  tuning.kept ? "held-out KL, by tuning" : "held-out KL; tuning was left out");
  }
  return "<div class=facts>\n" + facts + "</div>\n";
}

// A pair of dots for each layer, on a logarithmic axis of whole decades.
std::string Chart(const std::vector<LayerReport>& layers) {
  constexpr double kLeft = 70, kWidth = 880, kTop = 10, kHeight = 280;
  const auto decade = [](double error) { return std::log10(std::clamp(error, 1e-9, 1e9)); };
  double low = 9, high = -9;
  for (const LayerReport& layer : layers) {
    low = std::min(low, std::floor(decade(std::min(layer.error, layer.rtn_error))));
    high = std::max(high, std::floor(decade(std::max(layer.error, layer.rtn_error))) + 1);
  }
  const auto y_of = [&](double power) { return kTop + kHeight * (high - power) / (high - low); };

  std::string svg = R"(<svg viewBox="0 0 960 320" role="img" aria-label="Error by layer">)";
  for (int power = low; power <= high; ++power) {
    absl::StrAppendFormat(&svg,
                          R"(<line x1="%g" x2="%g" y1="%.1f" y2="%.1f"/>)"
                          R"(<text x="%g" y="%.1f" text-anchor="end">%g%%</text>)",
                          kLeft, kLeft + kWidth, y_of(power), y_of(power), kLeft - 8,
                          y_of(power) + 4, 100 * std::pow(10, power));
  }
  for (size_t i = 0; i < layers.size(); ++i) {
    const LayerReport& layer = layers[i];
    absl::StrAppendFormat(
        &svg,
        "\n<g transform=\"translate(%1$.1f)\"><title>%2$s: %3$s against %4$s</title>"
        R"(<line y1="%5$.1f" y2="%6$.1f"/><circle class="rtn" cy="%5$.1f" r="3"/>)"
        R"(<circle class="ours" cy="%6$.1f" r="3"/></g>)",
        kLeft + kWidth * (i + 0.5) / layers.size(), Escape(layer.name), Percent(layer.error),
        Percent(layer.rtn_error), y_of(decade(layer.rtn_error)), y_of(decade(layer.error)));
  }
  return svg +
         R"(<text x="510" y="314" text-anchor="middle">layers, in the order they run</text>)" +
         "</svg>\n";
}

// What a size target chose: a bar for each layer.
std::string Choice(const std::vector<LayerReport>& layers) {
  if (std::ranges::none_of(layers, [](const LayerReport& layer) { return layer.sensitivity > 0; }))
    return "";
  constexpr double kLeft = 70, kWidth = 880, kBottom = 190, kPerBit = 20;
  std::string svg = R"(<svg viewBox="0 0 960 220" role="img" aria-label="Bits by layer">)";
  for (int bits = 2; bits <= 8; bits += 2) {
    absl::StrAppendFormat(&svg,
                          R"(<line x1="%1$g" x2="%2$g" y1="%3$g" y2="%3$g"/>)"
                          R"(<text x="%4$g" y="%5$g" text-anchor="end">%6$d bits</text>)",
                          kLeft, kLeft + kWidth, kBottom - kPerBit * bits, kLeft - 8,
                          kBottom - kPerBit * bits + 4, bits);
  }
  const double step = kWidth / layers.size();
  for (size_t i = 0; i < layers.size(); ++i) {
    const LayerReport& layer = layers[i];
    const double height = kPerBit * layer.bits_per_weight;
    absl::StrAppendFormat(&svg,
                          R"(<rect class="ours" x="%.2f" y="%.1f" width="%.2f" height="%.1f">)"
                          "<title>%s: %s, sensitivity %.3g</title></rect>\n",
                          kLeft + step * i, kBottom - height, 0.8 * step, height,
                          Escape(layer.name), Escape(layer.type), layer.sensitivity);
  }
  return "<h2>Bits per weight by layer</h2>\n<p>The size target gave each layer the setting that "
         "saves the most KL for its bytes. Point at a bar for its layer.\n" +
         svg +
         R"(<text x="510" y="212" text-anchor="middle">layers, in the order they run</text>)" +
         "</svg>\n";
}

std::string Setting(const Json& options) {
  if (const int64_t target = options.value("target_size", int64_t{0}); target > 0) {
    return "in " + FormatBytes(target);
  }
  const std::string type = options.value("type", "");
  return type.empty() ? absl::StrFormat("at %g bits", options.value("bits", 0.0)) : "as " + type;
}

std::string LayerTable(const std::vector<LayerReport>& layers) {
  const bool counted = std::ranges::any_of(layers, &LayerReport::tokens);
  std::string table =
      "<table><tr><th>Layer<th>Shape<th>Bits<th>Stored as<th>Tokens<th>Error"
      "<th>Round-to-nearest<th>Seconds\n";
  for (const LayerReport& layer : layers) {
    absl::StrAppendFormat(
        &table, "<tr><td>%s<td>%d×%d<td>%g<td>%s, %.2f bits<td>%s<td>%s<td>%s<td>%.2f\n",
        Escape(layer.name), layer.channels, layer.inputs, layer.bits, Escape(layer.type),
        layer.bits_per_weight, counted ? absl::StrCat(layer.tokens) : "-", Percent(layer.error),
        Percent(layer.rtn_error), layer.seconds);
  }
  return table + "</table>\n";
}

std::string List(const std::string& heading, const std::vector<std::string>& items) {
  if (items.empty()) return "";
  std::string list = "<h2>" + heading + "</h2><ul>\n";
  for (const std::string& item : items) absl::StrAppend(&list, "<li>", Escape(item), "\n");
  return list + "</ul>\n";
}

std::string OptionTable(const Json& options) {
  std::string table = "<table>\n";
  for (const auto& [name, value] : options.items()) {
    const std::string text = value.is_string()
                                 ? value.get<std::string>()
                                 : value.dump(-1, ' ', false, Json::error_handler_t::replace);
    absl::StrAppend(&table, "<tr><td>", Escape(name), "<td>", Escape(text), "\n");
  }
  return table + "</table>\n";
}

}  // namespace

std::string ToHtml(const Report& report) {
  const std::string method = Escape(report.options.value("method", ""));
  const std::string title = Escape(report.model + " " + Setting(report.options));
  return absl::StrCat(
      kHead, "<title>", title, "</title><h1>", title, "</h1>\n", Facts(report),
      List("Warnings", AllWarnings(report)), List("Calibration", report.sources),
      "<h2>Error by layer</h2>\n",
      "<p>The squared error of a channel's output on the calibration data, relative to that output "
      "and averaged over the layer, before any tuning: <b class=ours>● ",
      method,
      "</b> against <b class=rtn>● round-to-nearest</b>. Lower is better. With error correction, "
      "both include the error inherited from earlier layers.\n",
      Chart(report.layers), Choice(report.layers), LayerTable(report.layers),
      List("Not solved", report.float_layers), "<h2>Options</h2>\n", OptionTable(report.options),
      "<p>Written by Beacon ", Escape(report.beacon_version), ".</html>\n");
}

}  // namespace beacon
