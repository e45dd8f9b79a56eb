#include "client/data/arrow/plugin.h"

#include <arrow/array.h>
#include <arrow/extension_type.h>
#include <arrow/io/file.h>
#include <arrow/ipc/reader.h>
#include <arrow/record_batch.h>
#include <arrow/util/byte_size.h>
#include <parquet/arrow/reader.h>
#include <parquet/arrow/schema.h>

#include <exception>
#include <memory>
#include <utility>

namespace beacon::data {
namespace {

using Json = nlohmann::ordered_json;
using File = std::shared_ptr<arrow::io::RandomAccessFile>;

// Few, as a row may be a book.
constexpr int64_t kBatchRows = 64;
constexpr int64_t kBufferBytes = int64_t{1} << 20;

Json Cell(const arrow::Array& array, int64_t row);

template <typename Array>
Json Number(const arrow::Array& array, int64_t row) {
  return static_cast<const Array&>(array).Value(row);
}

template <typename Array>
Json Text(const arrow::Array& array, int64_t row) {
  return std::string(static_cast<const Array&>(array).GetView(row));
}

template <typename Array>
Json List(const arrow::Array& array, int64_t row) {
  const auto& lists = static_cast<const Array&>(array);
  Json items = Json::array();
  for (int64_t i = 0; i < lists.value_length(row); ++i) {
    items.push_back(Cell(*lists.values(), lists.value_offset(row) + i));
  }
  return items;
}

// A column of structs has each key that any row has, with nulls for those that a row lacked. But
// a message that only calls a tool has a content of null.
Json Object(const arrow::StructArray& structs, int64_t row) {
  Json object = Json::object();
  for (int i = 0; i < structs.num_fields(); ++i) {
    const std::string& name = structs.type()->field(i)->name();
    Json value = Cell(*structs.field(i), row);
    if (!value.is_null() || name == "content") object[name] = std::move(value);
  }
  return object;
}

// The `datasets` library stores values of mixed types as JSON.
Json Extension(const arrow::ExtensionArray& array, int64_t row) {
  Json stored = Cell(*array.storage(), row);
  if (array.extension_type()->extension_name() != "arrow.json") return stored;
  constexpr int kMaxDepth = 100;
  const auto is_shallow = [](int depth, Json::parse_event_t, Json&) { return depth < kMaxDepth; };
  Json value = Json::parse(stored.get_ref<const std::string&>(), is_shallow, false);
  return value.is_discarded() ? stored : value;
}

Json Cell(const arrow::Array& array, int64_t row) {
  if (array.IsNull(row)) return nullptr;
  // clang-format off
  switch (array.type_id()) {
    case arrow::Type::BOOL: return Number<arrow::BooleanArray>(array, row);
    case arrow::Type::INT8: return Number<arrow::Int8Array>(array, row);
    case arrow::Type::INT16: return Number<arrow::Int16Array>(array, row);
    case arrow::Type::INT32: return Number<arrow::Int32Array>(array, row);
    case arrow::Type::INT64: return Number<arrow::Int64Array>(array, row);
    case arrow::Type::UINT8: return Number<arrow::UInt8Array>(array, row);
    case arrow::Type::UINT16: return Number<arrow::UInt16Array>(array, row);
    case arrow::Type::UINT32: return Number<arrow::UInt32Array>(array, row);
    case arrow::Type::UINT64: return Number<arrow::UInt64Array>(array, row);
    case arrow::Type::FLOAT: return Number<arrow::FloatArray>(array, row);
    case arrow::Type::DOUBLE: return Number<arrow::DoubleArray>(array, row);
    case arrow::Type::STRING:
    case arrow::Type::BINARY: return Text<arrow::BinaryArray>(array, row);
    case arrow::Type::LARGE_STRING:
    case arrow::Type::LARGE_BINARY: return Text<arrow::LargeBinaryArray>(array, row);
    case arrow::Type::STRING_VIEW:
    case arrow::Type::BINARY_VIEW: return Text<arrow::BinaryViewArray>(array, row);
    case arrow::Type::LIST: return List<arrow::ListArray>(array, row);
    case arrow::Type::LARGE_LIST: return List<arrow::LargeListArray>(array, row);
    case arrow::Type::FIXED_SIZE_LIST: return List<arrow::FixedSizeListArray>(array, row);
    case arrow::Type::LIST_VIEW: return List<arrow::ListViewArray>(array, row);
    case arrow::Type::STRUCT: return Object(static_cast<const arrow::StructArray&>(array), row);
    case arrow::Type::EXTENSION: return Extension(static_cast<const arrow::ExtensionArray&>(array), row);
    case arrow::Type::DICTIONARY: {
      const auto& coded = static_cast<const arrow::DictionaryArray&>(array);
      return Cell(*coded.dictionary(), coded.GetValueIndex(row));
    }
    default: return Json{{"type", array.type()->ToString()}};
  }
  // clang-format on
}

class Table {
 public:
  explicit Table(TableVisitor& visitor) : visitor_(visitor) {}

  arrow::Status Read(const std::string& path) {
    ARROW_ASSIGN_OR_RAISE(const File file, arrow::io::ReadableFile::Open(path));
    std::string magic(4, '\0');
    ARROW_RETURN_NOT_OK(file->Read(magic.size(), magic.data()));
    ARROW_RETURN_NOT_OK(file->Seek(0));
    return magic == "PAR1"   ? ReadParquet(file)
           : magic == "ARRO" ? ReadFile(file)
                             : ReadStream(file);
  }

 private:
  void Begin(const arrow::Schema& schema) {
    const std::vector<std::string> names = schema.field_names();
    going_ = visitor_.Columns(names);
    for (const std::string& name : names) empty_row_[name] = nullptr;
  }

  // Arrow trusts an Arrow file's offsets until it is asked to check them.
  arrow::Status Visit(const arrow::RecordBatch& batch, bool check) {
    std::vector<int> columns;
    for (int i = 0; i < batch.num_columns(); ++i) {
      if (visitor_.Needs(batch.column_name(i))) columns.push_back(i);
    }
    going_ = visitor_.Batch(arrow::util::TotalBufferSize(batch) + batch.num_rows());
    if (check && going_) ARROW_RETURN_NOT_OK(batch.ValidateFull());
    for (int64_t row = 0; going_ && row < batch.num_rows(); ++row) {
      if (!visitor_.WantsRow()) continue;
      Json record = empty_row_;
      for (const int i : columns) record[batch.column_name(i)] = Cell(*batch.column(i), row);
      going_ = visitor_.Row(record);
    }
    return arrow::Status::OK();
  }

  arrow::Status VisitAll(arrow::RecordBatchReader& reader, bool check) {
    while (going_) {
      ARROW_ASSIGN_OR_RAISE(const auto batch, reader.Next());
      if (!batch) break;
      ARROW_RETURN_NOT_OK(Visit(*batch, check));
    }
    return arrow::Status::OK();
  }

  static void AddLeaves(const parquet::arrow::SchemaField& field, std::vector<int>& leaves) {
    if (field.is_leaf()) leaves.push_back(field.column_index);
    for (const parquet::arrow::SchemaField& child : field.children) AddLeaves(child, leaves);
  }

  // A page at a time, as a row group may be the whole file.
  arrow::Status ReadParquet(const File& file) {
    parquet::ReaderProperties pages;
    pages.enable_buffered_stream();
    pages.set_buffer_size(kBufferBytes);
    pages.set_page_checksum_verification(true);
    parquet::ArrowReaderProperties batches(/*use_threads=*/false);
    batches.set_batch_size(kBatchRows);
    batches.set_pre_buffer(false);
    batches.set_arrow_extensions_enabled(true);
    parquet::arrow::FileReaderBuilder builder;
    ARROW_RETURN_NOT_OK(builder.Open(file, pages));
    ARROW_ASSIGN_OR_RAISE(const auto reader, builder.properties(batches)->Build());
    std::shared_ptr<arrow::Schema> schema;
    ARROW_RETURN_NOT_OK(reader->GetSchema(&schema));
    Begin(*schema);
    std::vector<int> leaves;
    for (const parquet::arrow::SchemaField& field : reader->manifest().schema_fields) {
      if (visitor_.Needs(field.field->name())) AddLeaves(field, leaves);
    }
    for (int group = 0; going_ && group < reader->num_row_groups(); ++group) {
      ARROW_ASSIGN_OR_RAISE(const auto rows, reader->GetRecordBatchReader({group}, leaves));
      ARROW_RETURN_NOT_OK(VisitAll(*rows, /*check=*/false));
    }
    return arrow::Status::OK();
  }

  arrow::Status ReadStream(const File& file) {
    ARROW_ASSIGN_OR_RAISE(const auto reader,
                          arrow::ipc::RecordBatchStreamReader::Open(file, {.use_threads = false}));
    Begin(*reader->schema());
    return VisitAll(*reader, /*check=*/true);
  }

  arrow::Status ReadFile(const File& file) {
    ARROW_ASSIGN_OR_RAISE(const auto reader,
                          arrow::ipc::RecordBatchFileReader::Open(file, {.use_threads = false}));
    Begin(*reader->schema());
    for (int i = 0; going_ && i < reader->num_record_batches(); ++i) {
      ARROW_ASSIGN_OR_RAISE(const auto batch, reader->ReadRecordBatch(i));
      ARROW_RETURN_NOT_OK(Visit(*batch, /*check=*/true));
    }
    return arrow::Status::OK();
  }

  TableVisitor& visitor_;
  Json empty_row_ = Json::object();
  bool going_ = true;
};

}  // namespace

void BeaconReadTable(const std::string& path, TableVisitor& visitor, std::string& error) {
  try {
    if (const arrow::Status status = Table(visitor).Read(path); !status.ok()) {
      error = status.ToString();
    }
  } catch (const std::exception& thrown) {
    error = thrown.what();
  }
}

}  // namespace beacon::data
