beacon_library(sample PCH torch DEPS beacon_data beacon_models)
beacon_embed(beacon_sample prompts.json)
